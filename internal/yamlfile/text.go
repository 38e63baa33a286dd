package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Text returns a saved text file as UTF-8 without a byte-order mark. It reads
// UTF-8, UTF-16 and UTF-32. A legacy code page is an error: nothing in the
// file says which one it is.
func Text(data []byte) ([]byte, error) {
	if wide, width := wideEncoding(data); wide != nil {
		if len(data)%width != 0 {
			return nil, errors.New("the text looks like UTF-16 or UTF-32 but ends inside a character: save it as UTF-8")
		}
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return nil, fmt.Errorf("decode wide text: %w", err)
		}
	}
	for bom := []byte("\ufeff"); bytes.HasPrefix(data, bom); {
		data = data[len(bom):]
	}
	if utf8.Valid(data) {
		return data, nil
	}
	line := 1
	for text := range bytes.Lines(data) {
		if !utf8.Valid(text) {
			break
		}
		line++
	}
	return nil, fmt.Errorf("line %d is not valid UTF-8, probably a legacy code page such as Windows-1252: save the text as UTF-8", line)
}

// wideEncoding goes by the byte-order mark, or else by the zero bytes beside
// the first character, which is ASCII in YAML and JSON.
func wideEncoding(data []byte) (enc encoding.Encoding, width int) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case len(data) < 2:
		return nil, 0
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case starts("\xff\xfe"), data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), 2
	case starts("\xfe\xff"), data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), 2
	}
	return nil, 0
}
