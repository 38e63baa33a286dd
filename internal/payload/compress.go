package payload

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"

	"github.com/sidehook/sidehook/internal/units"
)

const (
	maxEncodings  = 3
	maxZstdWindow = 8 * units.MiB // what HTTP allows (RFC 9659)
)

// A few bytes of brotli can claim a window of 16 MiB. Decoding never waits for
// I/O, so one decoder per processor costs no speed and bounds their memory.
var decoderSlots = make(chan struct{}, runtime.GOMAXPROCS(0))

var gzipReaders = sync.Pool{New: func() any { return new(gzip.Reader) }}

// decompress undoes a Content-Encoding header's codings, last one first.
func decompress(data []byte, header string, limit int64) ([]byte, error) {
	codings := strings.FieldsFunc(strings.ToLower(header), func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })
	if len(codings) > maxEncodings {
		return nil, tooLarge("the body", "it is compressed more than %d times over", maxEncodings)
	}
	decoderSlots <- struct{}{}
	defer func() { <-decoderSlots }()
	for _, coding := range slices.Backward(codings) {
		var err error
		switch data, err = decodeOnce(data, coding, limit); {
		case err == nil:
		case errors.Is(err, ErrTooLarge), errors.Is(err, ErrInvalid):
			return nil, err
		case errors.Is(err, io.ErrUnexpectedEOF):
			return nil, fmt.Errorf("the body's %s stream was %w", coding, ErrCutOff)
		case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
			return nil, tooLarge("the body's zstd window", "the limit is %s", maxZstdWindow)
		default:
			return nil, invalid(coding, "%v", err)
		}
	}
	return data, nil
}

func decodeOnce(data []byte, coding string, limit int64) ([]byte, error) {
	in := bytes.NewReader(data)
	switch coding {
	case "identity":
		return data, nil
	case "gzip", "x-gzip":
		return gunzip(in, limit)
	case "deflate":
		if r, err := zlib.NewReader(in); err == nil {
			return readWithin(r, nil, limit)
		}
		// Some servers leave out the zlib wrapper, and browsers accept that.
		return readWithin(flate.NewReader(bytes.NewReader(data)), nil, limit)
	case "br":
		return readWithin(brotli.NewReader(in), nil, limit)
	case "zstd":
		r, err := zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
			zstd.WithDecoderMaxWindow(uint64(maxZstdWindow)))
		if err != nil {
			return nil, err
		}
		defer r.Close()
		return readWithin(r, nil, limit)
	}
	return nil, invalid("as encoded", "its Content-Encoding is not gzip, deflate, br or zstd")
}

// gunzip reads every member and, like a browser, ignores stray bytes after the
// last: PHP prints late warnings there.
func gunzip(in *bytes.Reader, limit int64) (out []byte, err error) {
	r := gzipReaders.Get().(*gzip.Reader)
	defer gzipReaders.Put(r)
	for err = r.Reset(in); err == nil; {
		r.Multistream(false)
		if out, err = readWithin(r, out, limit); err == nil && r.Reset(in) != nil {
			break
		}
	}
	return out, err
}

// readWithin appends the rest of r to out.
func readWithin(r io.Reader, out []byte, limit int64) ([]byte, error) {
	buf := bytes.NewBuffer(out)
	if _, err := buf.ReadFrom(io.LimitReader(r, limit+1-int64(len(out)))); err != nil {
		return nil, err
	}
	if int64(buf.Len()) > limit {
		return nil, tooLarge("the body", "decompressed, it passes the limit of %s", units.Size(limit))
	}
	return buf.Bytes(), nil
}
