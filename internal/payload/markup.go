package payload

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/PuerkitoBio/goquery"
	"github.com/antchfx/xmlquery"
)

// XML returns the body as a document for XPath, whatever its label, without
// PHP's diagnostics before it. Entities that it declares are never expanded.
func (b *Body) XML() (*xmlquery.Node, error) {
	b = b.orEmpty()
	return view(b, &b.xml, func(b *Body, data []byte) (*xmlquery.Node, error) {
		data, err := wellFormed(skipNotices(b.toUTF8(data)))
		if err != nil {
			return nil, err
		}
		// Not strict, because undeclared prefixes are common and harmless.
		options := &xmlquery.DecoderOptions{Entity: xml.HTMLEntity, CharsetReader: alreadyUTF8}
		doc, err := xmlquery.ParseWithOptions(bytes.NewReader(data), xmlquery.ParserOptions{Decoder: options})
		if err != nil {
			return nil, invalid("XML", "it cannot be read as a document")
		}
		return doc, nil
	})
}

func alreadyUTF8(_ string, r io.Reader) (io.Reader, error) { return r, nil }

// wellFormed checks data against the limits before a tree is built, and
// returns it up to the end of the root element.
func wellFormed(data []byte) ([]byte, error) {
	if err := checkTagCount("the body's XML", data); err != nil {
		return nil, err
	}
	d := xml.NewDecoder(bytes.NewReader(data))
	d.Entity, d.CharsetReader = xml.HTMLEntity, alreadyUTF8
	for depth := 0; ; {
		token, err := d.Token()
		if err != nil {
			return nil, xmlError(d, err)
		}
		switch token.(type) {
		case xml.StartElement:
			if depth++; depth > maxDepth {
				return nil, tooLarge("the body's XML", "it nests deeper than %d levels", maxDepth)
			}
		case xml.EndElement:
			if depth--; depth > 0 {
				continue
			}
			if rest := skipNotices(data[d.InputOffset():]); len(rest) > 0 && !bytes.HasPrefix(rest, []byte("<!--")) {
				return nil, invalid("XML", "more follows the root element")
			}
			return data[:d.InputOffset()], nil
		}
	}
}

// xmlError leaves out the decoder's own message, which quotes the text.
func xmlError(d *xml.Decoder, err error) error {
	var syntax *xml.SyntaxError
	switch {
	case errors.Is(err, io.EOF):
		return invalid("XML", "it has no element")
	case errors.As(err, &syntax) && strings.HasPrefix(syntax.Msg, "unexpected EOF"):
		return fmt.Errorf("the body's XML was %w before its end", ErrCutOff)
	}
	line, column := d.InputPos()
	return invalid("XML", "syntax error at line %d, column %d", line, column)
}

func checkTagCount(what string, data []byte) error {
	if bytes.Count(data, []byte("<"))-bytes.Count(data, []byte("</")) > maxElements {
		return tooLarge(what, "it has more than %d elements", maxElements)
	}
	return nil
}

// HTML returns the body as a browser would parse it, for CSS selectors. Table
// rows sent on their own, as scripts fetch them, are put in a table.
func (b *Body) HTML() (*goquery.Document, error) {
	b = b.orEmpty()
	return view(b, &b.html, func(b *Body, data []byte) (*goquery.Document, error) {
		data = b.toUTF8(data)
		if err := checkTagCount("the body's HTML", data); err != nil {
			return nil, err
		}
		if rows := skipNotices(data); tablePart.Match(rows) {
			data = append([]byte("<table>"), rows...)
		}
		doc, err := goquery.NewDocumentFromReader(bytes.NewReader(data))
		if err != nil { // the parser's only complaint
			return nil, tooLarge("the body's HTML", "it nests deeper than %d levels", maxDepth)
		}
		return doc, nil
	})
}

var tablePart = regexp.MustCompile(`^(?i)<(?:tr|td|th|tbody|thead|tfoot)[\s>]`)
