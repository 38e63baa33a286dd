package redact

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestJSON(t *testing.T) {
	for name, c := range map[string]struct {
		config   Config
		in, want string
		dropped  []string
	}{
		"order and digits": {in: `{"z": 9007199254740993, "a": 1.0, "s": "<&>"}`, want: `{"z":9007199254740993,"a":1.0,"s":"<&>"}`},
		"every word, any case": {
			in:      `{"PassWord":1,"client_SECRET":2,"id":0,"hashed":3,"apiKey":4,"_token":5,"Salt":6}`,
			want:    `{"id":0}`,
			dropped: []string{"PassWord", "client_SECRET", "hashed", "apiKey", "_token", "Salt"},
		},
		"any depth": {
			in:      `{"users":[{"n":1},{"token":{"a":["}"]},"n":2}]}`,
			want:    `{"users":[{"n":1},{"n":2}]}`,
			dropped: []string{"users.1.token"},
		},
		"escaped key":       {in: `{"pass\u0077ord":"x"}`, want: `{}`, dropped: []string{"password"}},
		"long s":            {in: `{"ſecret":"x"}`, want: `{}`, dropped: []string{"ſecret"}},
		"duplicates":        {in: `{"key":1,"key":2}`, want: `{}`, dropped: []string{"key", "key"}},
		"values are spared": {in: `["password",{"a":"\"token\":1"}]`, want: `["password",{"a":"\"token\":1"}]`},
		"added word":        {config: Config{Words: []string{"IBAN"}}, in: `{"my_iban":1,"key":2}`, want: `{}`, dropped: []string{"my_iban", "key"}},
		"kept name": {
			config:  Config{Keep: []string{"Category_Key"}},
			in:      `{"a":{"category_key":{"salt":1}},"category_key2":2}`,
			want:    `{"a":{"category_key":{}}}`,
			dropped: []string{"a.category_key.salt", "category_key2"},
		},
		"kept path": {
			config:  Config{Keep: []string{"tags.key"}},
			in:      `{"key":1,"tags":[{"key":2}]}`,
			want:    `{"tags":[{"key":2}]}`,
			dropped: []string{"key"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			got, dropped, err := New(c.config).JSON([]byte(c.in))
			if err != nil || string(got) != c.want || !slices.Equal(dropped, c.dropped) {
				t.Errorf("got %s, %q, %v; want %s, %q", got, dropped, err, c.want, c.dropped)
			}
		})
	}
}

func TestInvalidJSONIsRefused(t *testing.T) {
	for _, in := range []string{"", `{"password":"x"`, strings.Repeat("[", 1<<20)} {
		if got, _, err := New(Config{}).JSON([]byte(in)); err == nil || got != nil {
			t.Errorf("%.20q gave %q, %v", in, got, err)
		}
	}
}

func TestReportIsBounded(t *testing.T) {
	in := `{"` + strings.Repeat("é", 5000) + `":[` + strings.Repeat(`{"key":1},`, 500) + `0]}`
	got, dropped, err := New(Config{}).JSON([]byte(in))
	if err != nil || bytes.Contains(got, []byte("key")) {
		t.Fatalf("a secret survived, or %v", err)
	}
	if len(dropped) != maxReported || len(dropped[0]) > maxPathBytes+len("…") {
		t.Errorf("%d paths, the first of %d bytes", len(dropped), len(dropped[0]))
	}
}

func TestBlankEntriesAreRefused(t *testing.T) {
	if (Config{Words: []string{" "}}).Validate() == nil || (Config{Keep: []string{""}}).Validate() == nil {
		t.Error("a blank entry passed")
	}
}

// FuzzJSON holds the in-place filter against decoding and deleting.
func FuzzJSON(f *testing.F) {
	f.Add(`{"a":[1,{"key":"\\","b":{}}],"token":[[]],"c":"\""}`)
	f.Add(` 12 `)
	var r *Redactor
	var strip func(v any) any
	strip = func(v any) any {
		switch v := v.(type) {
		case map[string]any:
			for key, member := range v {
				if strip(member); r.Secret(key) {
					delete(v, key)
				}
			}
		case []any:
			for _, item := range v {
				strip(item)
			}
		}
		return v
	}
	f.Fuzz(func(t *testing.T, in string) {
		clean, _, err := r.JSON([]byte(in))
		var before, after any
		if json.Unmarshal([]byte(in), &before) != nil {
			return
		}
		if err != nil || json.Unmarshal(clean, &after) != nil || !reflect.DeepEqual(strip(before), after) {
			t.Errorf("%s became %s, %v", in, clean, err)
		}
	})
}
