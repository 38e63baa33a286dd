package payload

import (
	"bytes"
	"strings"
)

const (
	maxPartHeaders = 16 << 10
	// scanStep bounds the copy that one large write costs.
	scanStep = 32 << 10
)

type multipartState int

const (
	seekingBoundary multipartState = iota
	inLongLine                     // which cannot be a boundary
	inHeaders
	inField
	inFile
	stopped
)

// A multipartScanner reads multipart/form-data. Where PHP departs from the
// standard it follows PHP, so that a rule and the CMS see the same fields:
// a bare LF ends a line, a value ends at anything that starts like the
// boundary, and parts after the closing boundary count. That, and the need to
// be pushed to without a goroutine, rules out mime/multipart.
type multipartScanner struct {
	collector
	delimiter []byte // LF, two dashes and the boundary
	state     multipartState
	pending   []byte // input that cannot be judged yet

	headers     []string
	headerBytes int
	part        File // of a field, only Field is set
}

func newMultipartScanner(contentType string, limit int64) *multipartScanner {
	s := &multipartScanner{collector: collector{limit: limit}}
	boundary, ok := boundaryOf(contentType)
	if !ok {
		s.err = invalid("multipart", "its Content-Type names no boundary")
	}
	s.delimiter = []byte("\n--" + boundary)
	return s
}

// boundaryOf looks for the word anywhere, and prefers it in lower case.
func boundaryOf(contentType string) (boundary string, ok bool) {
	const word = "boundary"
	at := strings.Index(contentType, word)
	for i := 0; at < 0 && i+len(word) <= len(contentType); i++ {
		if strings.EqualFold(contentType[i:i+len(word)], word) {
			at = i
		}
	}
	if at < 0 {
		return "", false
	}
	_, boundary, ok = strings.Cut(contentType[at:], "=")
	if quoted, isQuoted := strings.CutPrefix(boundary, `"`); isQuoted {
		boundary, _, ok = strings.Cut(quoted, `"`)
	} else if end := strings.IndexAny(boundary, ",;"); end >= 0 {
		boundary = boundary[:end]
	}
	return boundary, ok && len(boundary) < maxNameBytes
}

func (s *multipartScanner) write(p []byte) {
	for len(p) > 0 && s.err == nil && s.state != stopped {
		n := min(len(p), scanStep)
		s.pending, p = append(s.pending, p[:n]...), p[n:]
		rest := s.pending
		for more := true; more && s.err == nil && s.state != stopped; {
			if s.state == inField || s.state == inFile {
				rest, more = s.content(rest)
			} else {
				rest, more = s.line(rest)
			}
		}
		s.pending = s.pending[:copy(s.pending, rest)]
	}
}

// line consumes one line outside a part's content, if it is all there.
func (s *multipartScanner) line(in []byte) (rest []byte, more bool) {
	line, rest, whole := bytes.Cut(in, []byte("\n"))
	switch {
	case s.state == inHeaders && s.headerBytes+len(line) > maxPartHeaders:
		s.err = tooLarge("the header of a form's part", "the limit is %d bytes", maxPartHeaders)
		return nil, false
	case !whole && s.state != inHeaders && len(line) > len(s.delimiter):
		s.state = inLongLine
		return nil, false
	case !whole:
		return in, false
	}
	line, _, _ = bytes.Cut(bytes.TrimSuffix(line, []byte("\r")), []byte{0})
	switch {
	case s.state == inHeaders:
		s.header(string(line))
	case s.state == seekingBoundary && bytes.Equal(line, s.delimiter[1:]):
		s.state, s.headers, s.headerBytes = inHeaders, s.headers[:0], 0
	default:
		s.state = seekingBoundary
	}
	return rest, true
}

func (s *multipartScanner) header(line string) {
	s.headerBytes += len(line)
	switch name, value, ok := strings.Cut(line, ":"); {
	case line == "":
		s.beginPart()
	case ok && !strings.Contains(spaces, line[:1]):
		s.headers = append(s.headers, name+":"+strings.TrimLeft(value, spaces))
	case len(s.headers) > 0:
		s.headers[len(s.headers)-1] += line
	}
}

func (s *multipartScanner) headerValue(name string) (string, bool) {
	for _, h := range s.headers {
		if key, value, _ := strings.Cut(h, ":"); strings.EqualFold(key, name) {
			return value, true
		}
	}
	return "", false
}

func (s *multipartScanner) beginPart() {
	disposition, ok := s.headerValue("Content-Disposition")
	name, named := parameter(disposition, "name")
	filename, isFile := parameter(disposition, "filename")
	switch {
	case !ok, isFile && filename == "":
		s.state = seekingBoundary
	case isFile:
		label, _ := s.headerValue("Content-Type")
		label, _, _ = strings.Cut(label, ";")
		s.state, s.part = inFile, File{Field: name, Name: filename, Type: strings.Clone(label)}
	case named:
		s.state, s.part = inField, File{Field: name}
	default:
		s.state = stopped // PHP gives up here and keeps what it has
	}
}

// content consumes a part's content, holding back what may begin a delimiter.
func (s *multipartScanner) content(in []byte) (rest []byte, more bool) {
	end := bytes.Index(in, s.delimiter)
	if end < 0 {
		safe := max(0, len(in)-len(s.delimiter))
		s.addContent(in[:safe])
		return in[safe:], false
	}
	s.addContent(bytes.TrimSuffix(in[:end], []byte("\r")))
	s.endPart()
	return in[end+1:], true
}

func (s *multipartScanner) addContent(p []byte) {
	if s.part.Size += int64(len(p)); s.state == inField {
		s.addToValue(p)
	}
}

func (s *multipartScanner) endPart() {
	if s.state == inField {
		s.endField(s.part.Field, func(p []byte) string { return string(p) })
	} else if s.admit(len(s.part.Field) + len(s.part.Name) + len(s.part.Type)) {
		s.files = append(s.files, s.part)
	}
	s.state = seekingBoundary
}

// end handles a whole body that lacks its closing boundary: PHP keeps a last
// field and refuses a last file.
func (s *multipartScanner) end() {
	if s.err == nil && s.state == inHeaders {
		s.beginPart()
	}
	if s.err != nil || s.state != inField {
		return
	}
	rest := s.pending
	if i := bytes.LastIndexByte(rest, '\n'); i >= 0 && bytes.HasPrefix(s.delimiter, rest[i:]) {
		rest = bytes.TrimSuffix(rest[:i], []byte("\r"))
	}
	s.addContent(rest)
	s.endPart()
}

// parameter returns the last value of that name in a Content-Disposition.
func parameter(header, name string) (value string, found bool) {
	for header != "" {
		var pair string
		pair, header = cutUnquoted(strings.TrimLeft(header, spaces), ';')
		if key, text := cutUnquoted(pair, '='); len(key) < len(pair) && strings.EqualFold(key, name) {
			value, found = parameterValue(text), true
		}
	}
	return value, found
}

// cutUnquoted cuts s at the first run of sep outside quotes of either kind.
func cutUnquoted(s string, sep byte) (before, after string) {
	var quote byte
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case quote == 0 && c == sep:
			return s[:i], strings.TrimLeft(s[i:], string(sep))
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case quote != 0 && c == '\\' && i+1 < len(s) && s[i+1] == quote:
			i++
		case c == quote:
			quote = 0
		}
	}
	return s, ""
}

// parameterValue unquotes s. A backslash escapes only itself and the quote,
// which leaves Windows paths whole.
func parameterValue(s string) string {
	var quote byte
	if s = strings.TrimLeft(s, spaces); s != "" && (s[0] == '"' || s[0] == '\'') {
		quote, s = s[0], s[1:]
	} else if end := strings.IndexAny(s, spaces); end >= 0 {
		s = s[:end]
	}
	var value []byte
	for i := 0; i < len(s) && s[i] != quote; i++ {
		if s[i] == '\\' && i+1 < len(s) && (s[i+1] == '\\' || s[i+1] == quote) {
			i++
		}
		value = append(value, s[i])
	}
	return string(value)
}
