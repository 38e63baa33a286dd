package yamlfile

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"
)

// An Error is a fault at one place in a file.
type Error struct {
	File string
	Line int // 0 if unknown
	Err  error
}

func (e *Error) Error() string {
	switch {
	case e.File == "":
		return e.Err.Error()
	case e.Line == 0:
		return fmt.Sprintf("%s: %v", e.File, e.Err)
	}
	return fmt.Sprintf("%s:%d: %v", e.File, e.Line, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

// Errorf returns an *Error at n, which may be nil.
func Errorf(file string, n *yaml.Node, format string, args ...any) error {
	e := &Error{File: file, Err: fmt.Errorf(format, args...)}
	if n != nil {
		e.Line = n.Line
	}
	return e
}

// Field marks err, returned by a Validate method, as being about one key, so
// that it gets that key's line. The key may be a path such as "webhooks.2.url",
// and calls may nest. Field returns nil if err is nil.
func Field(key string, err error) error {
	if err == nil {
		return nil
	}
	if inner, ok := err.(*fieldError); ok { //nolint:errorlint // joining past a wrapper would drop its text
		return &fieldError{key + "." + inner.key, inner.err}
	}
	return &fieldError{key, err}
}

type fieldError struct {
	key string
	err error
}

func (e *fieldError) Error() string { return e.key + ": " + e.err.Error() }
func (e *fieldError) Unwrap() error { return e.err }

// Suggest returns the known word that word is most likely a slip for, or "".
func Suggest(word string, known []string) string {
	fold := strings.NewReplacer("-", "", "_", "", " ", "")
	word = fold.Replace(strings.ToLower(word))
	best, bestDistance := "", min(len(word)/3+1, 3)+1
	for _, candidate := range known {
		if d := editDistance(word, fold.Replace(strings.ToLower(candidate))); d < bestDistance {
			best, bestDistance = candidate, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
