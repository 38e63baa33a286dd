package wordpress

import (
	"net/http"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

// No preset here: three rules that a newcomer could write.
const crudRules = `
rules:
  - name: created
    match: {method: POST, path: /wp-json/wp/v2/posts}
    emit:
      - type: content.created
        data: &post {id: '{{ response.json("id") }}', title: '{{ response.json("title.raw") }}'}
  - name: updated
    match: {method: PUT, path: "/wp-json/wp/v2/posts/{id}"}
    emit:
      - {type: content.updated, data: *post}
  - name: deleted
    match: {method: DELETE, path: "/wp-json/wp/v2/posts/{id}"}
    before:
      old: {get: "/wp-json/wp/v2/posts/{{ path.id }}?context=edit"}
    emit:
      - type: content.deleted
        data: {id: '{{ old.json("id") }}', title: '{{ old.json("title.raw") }}'}
`

func TestWritesArriveAsSignedWebhooks(t *testing.T) {
	t.Parallel()
	wp := harness.StartWordPress(t)
	receiver := harness.NewReceiver(t)
	s := harness.Serve(t, "upstream: "+wp.Upstream+wp.LookupConfig()+crudRules+receiver.Config())
	wp.SetURL(t, s.URL)
	posts := s.URL + "/wp-json/wp/v2/posts"

	id := harness.Send(t, http.MethodPost, posts, `{"title":"Crème & <b>"}`, jsonType, wp.Authorization()).
		Expect(t, http.StatusCreated).JSON("id").Raw
	harness.Send(t, http.MethodPut, posts+"/"+id, `{"title":"Refused"}`, jsonType).Expect(t, http.StatusUnauthorized)
	harness.Send(t, http.MethodPut, posts+"/"+id, `{"title":"Second"}`, jsonType, wp.Authorization()).Expect(t, http.StatusOK)
	harness.Send(t, http.MethodDelete, posts+"/"+id+"?force=true", "", wp.Authorization()).Expect(t, http.StatusOK)

	want := []struct{ typ, title string }{
		{"content.created", "Crème & <b>"}, {"content.updated", "Second"}, {"content.deleted", "Second"},
	}
	events := s.Events(t)
	if len(events) != len(want) {
		t.Fatalf("events: %v, want %v", events, want)
	}
	for i, d := range receiver.WaitFor(t, events) {
		if d.Type != want[i].typ || d.Get("id").Raw != id || d.Get("title").Str != want[i].title {
			t.Errorf("delivery %d: %s, want %v for post %s", i, d.Body, want[i], id)
		}
	}
}
