package outbox

import (
	"io/fs"

	"golang.org/x/sys/windows"
)

// freeSpace returns the bytes that this user may still write under dir.
func freeSpace(dir string) (int64, error) {
	path, err := windows.UTF16PtrFromString(dir)
	if err != nil {
		return 0, err
	}
	var free uint64
	err = windows.GetDiskFreeSpaceEx(path, &free, nil, nil)
	return int64(free), err
}

func diskSize(info fs.FileInfo) int64 { return info.Size() }

// syncDir has nothing to do: Windows cannot sync a directory.
func syncDir(string) error { return nil }

// lockDir has nothing to do: Windows refuses to remove a file that is in use.
func lockDir(string) (unlock func(), err error) { return func() {}, nil }
