package demo

import (
	"crypto/rand"
	"embed"
	"encoding/json"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"sync"
)

//go:embed site
var site embed.FS

const (
	username      = "editor"
	password      = "demo"
	sessionCookie = "demo_session"

	maxJSON    = 64 << 10
	maxUpload  = 64 << 20
	maxRecords = 1000
)

// A record is a row of any table.
type record struct {
	ID           int    `json:"id"`
	Table        string `json:"table"`
	Title        string `json:"title"`
	Body         string `json:"body"`
	PreviewToken string `json:"preview_token"` // a secret beside the content, as real CMSes have
}

// cms is a small CMS that knows nothing of sidehook. It keeps its records in memory.
type cms struct {
	session string

	mu      sync.Mutex
	lastID  int
	records map[int]record
}

func newCMS() http.Handler {
	c := &cms{session: rand.Text(), records: map[int]record{}}
	pages, _ := fs.Sub(site, "site") // the name is valid
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(pages))
	mux.HandleFunc("POST /api/login", c.login)
	mux.HandleFunc("GET /api/backend/item", c.read)
	mux.HandleFunc("POST /api/backend/item", c.signedIn(c.create))
	mux.HandleFunc("PATCH /api/backend/item", c.signedIn(c.update))
	mux.HandleFunc("DELETE /api/backend/item", c.signedIn(c.delete))
	mux.HandleFunc("POST /api/media", c.signedIn(c.upload))
	return mux
}

func (c *cms) login(w http.ResponseWriter, r *http.Request) {
	if r.PostFormValue("username") != username || r.PostFormValue("password") != password {
		// Like many a real CMS, it refuses with 200.
		reply(w, http.StatusOK, map[string]string{"error": "wrong name or password"})
		return
	}
	http.SetCookie(w, &http.Cookie{Name: sessionCookie, Value: c.session, Path: "/", HttpOnly: true, SameSite: http.SameSiteStrictMode})
	reply(w, http.StatusOK, map[string]string{"username": username})
}

func (c *cms) signedIn(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if cookie, err := r.Cookie(sessionCookie); err != nil || cookie.Value != c.session {
			refuse(w, http.StatusUnauthorized, "log in first")
			return
		}
		next(w, r)
	}
}

// read answers with one record, or without an id with the whole table.
func (c *cms) read(w http.ResponseWriter, r *http.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.URL.Query().Has("id") {
		if found, ok := c.find(w, r); ok {
			reply(w, http.StatusOK, found)
		}
		return
	}
	list := []record{}
	for _, id := range slices.Sorted(maps.Keys(c.records)) {
		if c.records[id].Table == r.URL.Query().Get("table") {
			list = append(list, c.records[id])
		}
	}
	reply(w, http.StatusOK, list)
}

func (c *cms) create(w http.ResponseWriter, r *http.Request) {
	fields, ok := readFields(w, r)
	if !ok {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.records) >= maxRecords {
		refuse(w, http.StatusInsufficientStorage, "the demo holds at most "+strconv.Itoa(maxRecords)+" records")
		return
	}
	c.lastID++
	c.save(w, http.StatusCreated, record{ID: c.lastID, Table: r.URL.Query().Get("table"), PreviewToken: rand.Text()}, fields)
}

func (c *cms) update(w http.ResponseWriter, r *http.Request) {
	fields, ok := readFields(w, r)
	if !ok {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if found, ok := c.find(w, r); ok {
		c.save(w, http.StatusOK, found, fields)
	}
}

func (c *cms) delete(w http.ResponseWriter, r *http.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if found, ok := c.find(w, r); ok {
		delete(c.records, found.ID)
		w.WriteHeader(http.StatusNoContent)
	}
}

// upload measures the file and keeps nothing of it.
func (c *cms) upload(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxUpload)
	file, header, err := r.FormFile("file")
	if err != nil {
		refuse(w, http.StatusBadRequest, "send a file of at most 64MiB in the field named file")
		return
	}
	defer file.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastID++
	reply(w, http.StatusCreated, struct {
		ID   int    `json:"id"`
		Name string `json:"name"`
		Size int64  `json:"size"`
	}{c.lastID, header.Filename, header.Size})
}

func (c *cms) find(w http.ResponseWriter, r *http.Request) (record, bool) {
	id, _ := strconv.Atoi(r.URL.Query().Get("id")) // 0 names no record
	found, ok := c.records[id]
	if !ok || found.Table != r.URL.Query().Get("table") {
		refuse(w, http.StatusNotFound, "no such record")
		return record{}, false
	}
	return found, true
}

func (c *cms) save(w http.ResponseWriter, status int, rec record, fields map[string]string) {
	if title, ok := fields["title"]; ok {
		rec.Title = title
	}
	if body, ok := fields["body"]; ok {
		rec.Body = body
	}
	if rec.Table == "" || rec.Title == "" {
		refuse(w, http.StatusUnprocessableEntity, "a record needs a table and a title")
		return
	}
	c.records[rec.ID] = rec
	reply(w, status, rec)
}

func readFields(w http.ResponseWriter, r *http.Request) (fields map[string]string, ok bool) {
	if err := json.NewDecoder(io.LimitReader(r.Body, maxJSON)).Decode(&fields); err != nil {
		refuse(w, http.StatusBadRequest, "send a JSON object of strings, of at most 64KiB")
		return nil, false
	}
	return fields, true
}

func refuse(w http.ResponseWriter, status int, reason string) {
	reply(w, status, map[string]string{"error": reason})
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the client has left
}
