package server

import (
	"maps"
	"os"
	"time"
)

const watchInterval = 500 * time.Millisecond

// A watcher notices changed files by looking at them. Unlike inotify, that
// works through editors' renames, Kubernetes' symlink swaps and network mounts.
type watcher struct {
	loaded map[string]os.FileInfo // nil for a missing file
	last   map[string]os.FileInfo
}

func watch(paths ...string) *watcher {
	w := new(watcher)
	w.follow(paths)
	return w
}

// follow sets the files to watch. Those already watched keep their state, so a
// change made during a load is still noticed.
func (w *watcher) follow(paths []string) {
	loaded := make(map[string]os.FileInfo, len(paths))
	for _, path := range paths {
		info, known := w.loaded[path]
		if !known {
			info, _ = os.Stat(path)
		}
		loaded[path] = info
	}
	w.loaded = loaded
}

// mark notes that the files are about to be loaded as they are now.
func (w *watcher) mark() { w.loaded = w.look() }

// changed reports a change once the files have stood still since the last call.
// Half of a file can be a valid config with half of the rules.
func (w *watcher) changed() bool {
	before := w.last
	w.last = w.look()
	return !maps.EqualFunc(w.last, w.loaded, sameState) && maps.EqualFunc(w.last, before, sameState)
}

func (w *watcher) look() map[string]os.FileInfo {
	now := make(map[string]os.FileInfo, len(w.loaded))
	for path := range w.loaded {
		now[path], _ = os.Stat(path)
	}
	return now
}

func sameState(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}
