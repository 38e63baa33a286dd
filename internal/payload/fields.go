package payload

import (
	"slices"
	"strings"

	"github.com/sidehook/sidehook/internal/units"
)

const (
	maxNameBytes = 8 << 10
	// Values up to smallValue are kept even when long ones have used up the
	// limit, within a reserve: ids and actions often follow the page's text.
	smallValue   = 1 << 10
	smallReserve = 256 << 10
	// maxLevels bounds the brackets in all names together, each of which
	// costs a map.
	maxLevels = 5 * maxFields
)

const spaces = " \t\n\v\f\r"

// A File is an upload in a multipart form. Its content is not kept.
type File struct {
	Field string // the form field's name
	Name  string // without the directories that some clients send
	Type  string // as the client labelled it
	Size  int64
}

// A field is one name and value as sent, unescaped.
type field struct {
	name, value string
	err         error // why the value was not kept
}

// parts is what a form consists of.
type parts struct {
	fields []field
	files  []File
	err    error // why the scan stopped early
}

// A formScanner parses a form from pieces of any size, in bounded memory.
type formScanner interface {
	write(p []byte)
	end()
	// result returns the parts completed so far. Later writes only append.
	result() parts
}

// newFormScanner returns nil if PHP would not read the body as a form.
func newFormScanner(contentType string, limit int64) formScanner {
	switch mediaType(contentType) {
	case "application/x-www-form-urlencoded":
		return &urlScanner{collector: collector{limit: limit}}
	case "multipart/form-data":
		return newMultipartScanner(contentType, limit)
	}
	return nil
}

// A collector gathers a scanner's fields within the limits.
type collector struct {
	parts
	limit, used int64
	levels      int

	value    []byte // of the field being read
	overflow bool   // that value has been let go
}

func (c *collector) result() parts { return c.parts }

// addToValue extends the value of the field being read.
func (c *collector) addToValue(p []byte) {
	room := max(c.limit-c.used, smallValue)
	if c.overflow || int64(len(c.value)+len(p)) > room {
		c.value, c.overflow = nil, true
		return
	}
	c.value = appendWithin(c.value, p, room)
}

// endField stores the field being read, its value passed through decode.
func (c *collector) endField(name string, decode func([]byte) string) {
	f := field{name: name, value: decode(c.value)}
	if c.overflow {
		f.err = tooLarge("the value", "a form's text is kept up to %s", units.Size(c.limit))
	}
	c.value, c.overflow = c.value[:0], false
	c.levels += strings.Count(name, "[")
	if c.admit(len(f.name) + len(f.value)) {
		c.fields = append(c.fields, f)
	}
}

// admit accounts for one more part, or stops the scan.
func (c *collector) admit(size int) bool {
	c.used += int64(size)
	switch {
	case len(c.fields)+len(c.files) >= maxFields:
		c.err = tooLarge("the form", "it has more than %d fields", maxFields)
	case c.levels > maxLevels:
		c.err = tooLarge("the form", "its names have more than %d brackets", maxLevels)
	case c.used > c.limit+smallReserve:
		c.err = tooLarge("the form", "its text passes the limit of %s", units.Size(c.limit))
	}
	return c.err == nil
}

func (b *Body) formParts() (parts, error) {
	return b.parts.get(func() (parts, error) {
		p := b.scanForm()
		return p, p.err
	})
}

func (b *Body) scanForm() parts {
	var p parts
	scanner := newFormScanner(b.contentType, b.limit)
	switch {
	case scanner == nil:
		return p
	case b.streamed != nil:
		p = *b.streamed
	default:
		data := b.raw
		if b.encoding != "" {
			if data, p.err = b.Bytes(); p.err != nil {
				return p
			}
		}
		if scanner.write(data); !b.cutOff {
			scanner.end()
		}
		p = scanner.result()
	}
	if p.err == nil && b.cutOff {
		p.err = errBodyCutOff
	}
	return p
}

// formCharset is for values that are not UTF-8. Browsers name it only in a
// field called _charset_.
func (b *Body) formCharset(p parts) Charset {
	cs := b.fallback
	if strings.Contains(b.contentType, "=") {
		cs = cs.or(labelIn(charsetParameter, b.contentType))
	}
	if i := slices.IndexFunc(p.fields, func(f field) bool { return f.name == "_charset_" }); i >= 0 {
		cs = cs.or(p.fields[i].value)
	}
	return cs
}

// Form returns the fields of a urlencoded or multipart body; any other has
// none. The Form is never nil. Beside an error it holds the fields that were
// complete by then, which a later one might have overridden.
func (b *Body) Form() (*Form, error) {
	b = b.orEmpty()
	return b.form.get(func() (*Form, error) {
		p, err := b.formParts()
		return newForm(p.fields, b.formCharset(p), false), err
	})
}

// Files returns the uploads of a multipart body, without the file inputs that
// were left empty. Beside an error it returns those that were complete.
func (b *Body) Files() ([]File, error) {
	b = b.orEmpty()
	p, err := b.formParts()
	cs := b.formCharset(p)
	files := slices.Clone(p.files)
	for i, f := range files {
		// After decoding, since a Shift_JIS character can end in a backslash.
		name := cs.repair(f.Name)
		name = name[strings.LastIndexAny(name, `/\`)+1:]
		files[i] = File{cs.repair(f.Field), name, cs.repair(f.Type), f.Size}
	}
	return files, err
}
