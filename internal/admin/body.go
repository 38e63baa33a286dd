package admin

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"os"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tidwall/gjson"
	"golang.org/x/text/encoding/htmlindex"

	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// MaxBodySize bounds a request's body.
const MaxBodySize = 2 << 20

const (
	maxBodyTime = 30 * time.Second
	// maxDepth leaves room for an envelope within the 512 levels that PHP reads.
	maxDepth = 256
)

// limitBodyTime gives a client maxBodyTime to send the rest of its body. The
// server lifts the deadline when the body ends.
func limitBodyTime(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(maxBodyTime)) // fails only without a connection
}

// readJSON returns the body as valid JSON in UTF-8, or nil if it is blank. It
// ignores the media type, since curl -d and PowerShell label JSON as a form.
func readJSON(r *http.Request) ([]byte, error) {
	body, err := readBody(r)
	if err != nil {
		return nil, err
	}
	if body, err = toUTF8(body, r.Header.Get("Content-Type")); err != nil {
		return nil, err
	}
	body = bytes.TrimRight(body, " \t\r\n\x1a") // 1a is the end-of-file mark of DOS tools
	if len(body) == 0 {
		return nil, nil
	}
	if tooDeep(body) {
		return nil, badRequest("the JSON is nested deeper than the limit of %d levels", maxDepth)
	}
	if !gjson.ValidBytes(body) { // quicker than encoding/json, and safe once the depth is bounded
		return nil, syntaxProblem(body)
	}
	return body, nil
}

var errBodyTooLarge = refuse(http.StatusRequestEntityTooLarge, "the body is over the limit of %v", units.Size(MaxBodySize))

func readBody(r *http.Request) (body []byte, err error) {
	switch encoding := r.Header.Get("Content-Encoding"); {
	case encoding != "" && !strings.EqualFold(encoding, "identity"):
		return nil, refuse(http.StatusUnsupportedMediaType, "Content-Encoding %.20q is not supported: send the JSON as it is", encoding)
	case r.ContentLength > MaxBodySize:
		return nil, errBodyTooLarge
	case r.ContentLength >= 0:
		body = make([]byte, r.ContentLength)
		_, err = io.ReadFull(r.Body, body)
	default:
		body, err = io.ReadAll(io.LimitReader(r.Body, MaxBodySize+1))
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, refuse(http.StatusRequestTimeout, "the body did not arrive within %v", maxBodyTime)
	case err != nil:
		return nil, badRequest("the body was cut off: %v", err)
	case len(body) > MaxBodySize:
		return nil, errBodyTooLarge
	}
	return body, nil
}

// toUTF8 goes by a byte-order mark, then by the declared charset. It does not
// guess at a code page.
func toUTF8(body []byte, contentType string) ([]byte, error) {
	if strings.Contains(contentType, ";") && !hasBOM(body) {
		_, params, _ := mime.ParseMediaType(contentType)
		if name := strings.ToLower(params["charset"]); name != "" && !strings.HasPrefix(name, "utf") {
			return fromCharset(body, name)
		}
	}
	text, err := yamlfile.Text(body)
	if err != nil && hasBOM(body) {
		return nil, badRequest("the body: %v; %s", err, curlCuts)
	} else if err != nil {
		return nil, badRequest("the body: %v, or name its charset, as in Content-Type: application/json; charset=windows-1252 "+
			"(Windows PowerShell sends UTF-8 with -ContentType 'application/json; charset=utf-8')", err)
	}
	return text, nil
}

func hasBOM(body []byte) bool {
	start := string(body[:min(len(body), 3)])
	return start == "\ufeff" || strings.HasPrefix(start, "\xff\xfe") || strings.HasPrefix(start, "\xfe\xff")
}

func fromCharset(body []byte, name string) ([]byte, error) {
	charset, err := htmlindex.Get(name)
	if err != nil {
		return nil, refuse(http.StatusUnsupportedMediaType, "the charset %.40q is unknown: send UTF-8", name)
	}
	text, err := charset.NewDecoder().Bytes(body)
	if err != nil || bytes.ContainsRune(text, utf8.RuneError) {
		return nil, badRequest("the body is not valid %s, which its Content-Type says it is", name)
	}
	return text, nil
}

func tooDeep(text []byte) bool {
	if bytes.Count(text, []byte("{"))+bytes.Count(text, []byte("[")) <= maxDepth {
		return false
	}
	depth, quoted := 0, false
	for i := 0; i < len(text) && depth <= maxDepth; i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case quoted:
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		}
	}
	return depth > maxDepth
}

const curlCuts = "curl -d @FILE cuts UTF-16 and lone carriage returns short, which --data-binary @FILE does not"

// Likely causes of a syntax error, by the text up to and including the
// character at fault.
var syntaxHints = []struct {
	text *regexp.Regexp
	hint string
}{
	{regexp.MustCompile(`^\s*'$`), "cmd.exe passes single quotes on: put the JSON in a file and send it with --data-binary @FILE"},
	{regexp.MustCompile(`^\s*@$`), "this looks like a file's name, not its content: use curl --data-binary @FILE"},
	{regexp.MustCompile(`^\s*%$`), "it looks URL-encoded: send the JSON as it is"},
	{regexp.MustCompile(`^--$`), "it looks like a multipart form: send the JSON as the whole body"},
	{regexp.MustCompile(`^\s*[a-zA-Z]+$`), "it looks like form fields or plain text: in PowerShell, pipe the body through ConvertTo-Json"},
	{regexp.MustCompile(`[}\]]\s*[{\[]$`), "a comma is missing: several events go in one array, [{...}, {...}]"},
	{regexp.MustCompile(`,\s*[}\]]$`), "JSON allows no comma before a closing bracket"},
	{regexp.MustCompile(`['‘’“”„]$`), "JSON takes only straight double quotes"},
	{regexp.MustCompile(`\x{a0}$`), "retype the no-break spaces, which come with text copied from a web page"},
	{regexp.MustCompile(`[{,]\s*[a-zA-Z\\]$`), "a name lacks its double quotes, which shells on Windows remove: put the JSON in a file and send it with --data-binary @FILE"},
	{regexp.MustCompile(`\s/$`), "JSON allows no comments"},
	{regexp.MustCompile(`\\.$`), `a backslash in a string is written \\`},
	{regexp.MustCompile(`\x00$`), curlCuts},
}

// syntaxProblem quotes no more than one character, since a body may hold secrets.
func syntaxProblem(body []byte) error {
	syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(body, new(json.RawMessage)))
	if !ok {
		return badRequest("the body is not valid JSON")
	}
	if !strings.HasPrefix(syntax.Error(), "invalid character") {
		return badRequest("the JSON in the body ends too early: check its brackets and quotes; %s", curlCuts)
	}
	before := body[:syntax.Offset-1]
	line, column := 1+bytes.Count(before, []byte("\n")), 1+utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:])
	character, size := utf8.DecodeRune(body[len(before):]) // the error has only its first byte
	problem := badRequest("the body is not valid JSON: unexpected %q at line %d, column %d", character, line, column)
	for _, h := range syntaxHints {
		if h.text.Match(body[max(0, len(before)-200) : len(before)+size]) {
			problem.Detail += "; " + h.hint
			break
		}
	}
	return problem
}
