package config

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// minConcealed is the length under which a value would match ordinary words.
const minConcealed = 6

// expansions maps what references gave back to the references. Any of it may be
// secret, and a message about a template or a rule quotes its expanded text.
type expansions map[string]string

func (e expansions) add(value, reference string) {
	if len(value) >= minConcealed {
		quoted := strconv.Quote(value)
		e[value], e[quoted[1:len(quoted)-1]] = reference, reference
	}
}

// conceal puts the references back into a message, also where it quotes only
// the start of a value.
func (e expansions) conceal(message string) string {
	values := slices.SortedFunc(maps.Keys(e), func(a, b string) int { return len(b) - len(a) })
	var out strings.Builder
	for message != "" {
		text, n := message[:1], 1
		for _, value := range values {
			if m := quotedLength(message, value); m > n {
				text, n = e[value], m
			}
		}
		out.WriteString(text)
		message = message[n:]
	}
	return out.String()
}

// quotedLength is the length of value at the start of message, or of its first
// part if a quote or an ellipsis cuts that off, or else 0.
func quotedLength(message, value string) int {
	n := 0
	for n < min(len(message), len(value)) && message[n] == value[n] {
		n++
	}
	cutOff := n >= minConcealed && (strings.IndexAny(message[n:], "\"`…") == 0 || strings.HasPrefix(message[n:], "..."))
	if n == len(value) || cutOff {
		return n
	}
	return 0
}

func (e expansions) concealError(err error) error {
	if err == nil {
		return nil
	}
	if message := e.conceal(err.Error()); message != err.Error() {
		return errors.New(message)
	}
	return err
}
