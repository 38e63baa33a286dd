package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/client"
)

type emitFlags struct{ data, key, file, idempotencyKey string }

func newEmitCommand(g *globals) *cobra.Command {
	var flags emitFlags
	cmd := &cobra.Command{
		Use:   "emit TYPE [DATA | FIELD=TEXT | FIELD:=JSON ...]",
		Short: "Send a manual event",
		Long: "Send a manual event, and print its id once it is on disk.\n\n" +
			"The data is JSON, @FILE, - for standard input, or a list of fields. $TRACEPARENT is passed on.",
		Example: `  sidehook emit deployment.completed '{"version": "2.4.0"}'
  sidehook emit order.created id:=1042 customer="Ada Lovelace" --key order/1042
  sidehook emit --file events.json --idempotency-key import-17`,
		RunE: func(cmd *cobra.Command, args []string) error {
			body, err := flags.body(cmd, args)
			if err != nil {
				return err
			}
			header := http.Header{"Traceparent": {os.Getenv("TRACEPARENT")}}
			if flags.idempotencyKey != "" {
				header.Set("Idempotency-Key", flags.idempotencyKey)
			}
			request := client.Request{Method: http.MethodPost, Path: "/events", Header: header, Body: body}
			return call(g, cmd, request, func(w io.Writer, accepted admin.Accepted) error {
				return showAccepted(w, cmd.ErrOrStderr(), accepted)
			})
		},
	}
	cmd.Flags().StringVarP(&flags.data, "data", "d", "", "the data, in place of the argument: `JSON`, @FILE or -")
	cmd.Flags().StringVarP(&flags.key, "key", "k", "", "the `item` that the event is about, for ordering and debounce")
	cmd.Flags().StringVarP(&flags.file, "file", "f", "", "send a whole event, or an array of them, from a JSON `file` or -")
	cmd.Flags().StringVar(&flags.idempotencyKey, "idempotency-key", "", "a repeat with the same `text` within a day stores nothing")
	return cmd
}

func (f emitFlags) body(cmd *cobra.Command, args []string) (any, error) {
	switch {
	case f.file != "" && (len(args) > 0 || f.data != "" || f.key != ""):
		return nil, errors.New("--file holds whole events, so it takes no type, data or key beside it")
	case !utf8.ValidString(strings.Join(args, " ") + f.data + f.key):
		return nil, errors.New("the arguments are not valid UTF-8: set the terminal to UTF-8, or use @FILE")
	case f.file != "":
		return readInput(cmd, f.file)
	case len(args) == 0:
		return nil, errors.New("name the event's type, as in `sidehook emit deployment.completed version=2.4.0`")
	case f.data != "" && len(args) > 1:
		return nil, errors.New("give the data either as arguments or with --data")
	case f.data != "":
		args = append(args, f.data)
	}
	data, err := eventData(cmd, args[1:])
	return struct {
		Type string          `json:"type"`
		Key  string          `json:"key,omitempty"`
		Data json.RawMessage `json:"data"`
	}{args[0], f.key, data}, err
}

func eventData(cmd *cobra.Command, args []string) (data []byte, err error) {
	switch {
	case len(args) == 1 && (args[0] == "-" || strings.HasPrefix(args[0], "@")):
		if data, err = readInput(cmd, strings.TrimPrefix(args[0], "@")); err != nil {
			return nil, err
		}
	case len(args) > 0 && strings.IndexAny(strings.TrimSpace(args[0]), `{["'`) == 0:
		if len(args) > 1 {
			return nil, errors.New("the JSON arrived as several arguments: put quotes around it, or use @FILE")
		}
		data = []byte(args[0])
	default:
		return fieldsAsJSON(args)
	}
	if err := json.Unmarshal(data, new(json.RawMessage)); err != nil {
		return nil, fmt.Errorf("the data is not valid JSON: %w; if your shell removes quotes, use FIELD=TEXT or @FILE", err)
	}
	return data, nil
}

func fieldsAsJSON(fields []string) ([]byte, error) {
	var members []string
	seen := map[string]bool{}
	for _, field := range fields {
		name, value, found := strings.Cut(field, "=")
		name, raw := strings.CutSuffix(name, ":")
		switch {
		case !found || name == "":
			return nil, fmt.Errorf("%.60q is neither JSON nor a field: write FIELD=TEXT, FIELD:=JSON or @FILE", field)
		case seen[name]:
			return nil, fmt.Errorf("the field %q is given twice", name)
		case raw && !json.Valid([]byte(value)):
			return nil, fmt.Errorf("the value of %q is not valid JSON: write %s=TEXT for text", name, name)
		case !raw:
			value = jsonString(value)
		}
		seen[name] = true
		members = append(members, jsonString(name)+":"+value)
	}
	return []byte("{" + strings.Join(members, ",") + "}"), nil
}

func jsonString(text string) string {
	quoted, _ := client.JSON(text) // a string always encodes
	return string(quoted)
}

func showAccepted(w, notes io.Writer, accepted admin.Accepted) error {
	if accepted.Duplicate {
		fmt.Fprintln(notes, "Already stored under this idempotency key; nothing new was sent.")
	}
	if len(accepted.Dropped) > 0 {
		fmt.Fprintf(notes, "Left out as secret: %s. To keep a field, list it under secrets.keep.\n", plain(strings.Join(accepted.Dropped, ", ")))
	}
	_, err := fmt.Fprintln(w, plainLines(accepted.ID+strings.Join(accepted.IDs, "\n")))
	return err
}
