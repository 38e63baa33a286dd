package learn

import "time"

// An Entry is one kind of write that gave no event. It holds names, never values.
type Entry struct {
	Method string `json:"method"`
	// Path has parameters in place of ids and tokens, as in /api/posts/{id}.
	Path string `json:"path"`
	// Query and Fields name the parameters of the query and the fields of the body.
	Query  []string `json:"query"`
	Fields []string `json:"fields"`
	// Status is what the CMS answered, or 0 if that was not seen.
	Status int `json:"status"`
	// Rule is the rule that came closest, if any.
	Rule   string    `json:"rule,omitempty"`
	Reason string    `json:"reason"`
	Count  int       `json:"count"`
	Last   time.Time `json:"last"`
	// Suggestion is a rules document to start from, in YAML.
	Suggestion string `json:"suggestion"`
}
