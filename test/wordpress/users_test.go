package wordpress

import (
	"crypto/md5"
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

const (
	loginScreen = "/wp-login.php"
	userCreated = "user.created"
	userUpdated = "user.updated"
	userDeleted = "user.deleted"
)

func logins(t *testing.T, s *site) {
	b := s.newSession()
	says(t, b.get(t, loginScreen), "loginform")
	says(t, b.post(t, loginScreen+"?action=lostpassword", "log", "admin", "pwd", "x"), "lostpasswordform")
	s.expect(t)
	const wrong = "a-wrong-password"
	s.secrets = append(s.secrets, wrong)
	says(t, b.post(t, loginScreen, "log", "editor", "pwd", wrong), "login_error")
	checkFields(t, s.expect(t, loginFailed)[0], "username", `"editor"`)

	b.post(t, loginScreen, "log", "editor@example.com", "pwd", password).Expect(t, http.StatusFound)
	checkFields(t, s.expect(t, "auth.login")[0], "username", `"editor"`)
	s.newSession().post(t, loginScreen, "log", "editor", "pwd", password, "interim-login", "1").Expect(t, http.StatusOK)
	s.expect(t, "auth.login")

	b.adoptCookie(t)
	b.get(t, loginScreen, "action", "logout", "_wpnonce", badNonce).Expect(t, http.StatusForbidden)
	s.expect(t)
	redirects(t, b.get(t, loginScreen, "action", "logout", "_wpnonce", b.nonce("log-out")), "loggedout=true")
	s.expect(t, "auth.logout")
}

func movedLoginForm(t *testing.T, s *site) {
	s.wp.Plugin(t, `add_action('wp_loaded', function () {
		if (str_ends_with($_SERVER['REQUEST_URI'], '/door/')) { require ABSPATH . 'wp-login.php'; exit; }
	});`)
	s.newSession().post(t, "/door/", "log", "editor", "pwd", password).Expect(t, http.StatusFound)
	s.expect(t, "auth.login")
}

// falseLogouts get the same answer as a real one.
func falseLogouts(t *testing.T, s *site) {
	b := s.newSession()
	redirects(t, b.get(t, loginScreen, "action", "logout", "_wpnonce", b.nonce("log-out")), "loggedout=true")
	b.token = "invented"
	redirects(t, b.send(t, http.MethodGet, loginScreen+"?action=logout&_wpnonce="+b.nonce("log-out"), "", s.inventedCookie()), "loggedout=true")
	s.expect(t)
}

func (s *site) inventedCookie() string {
	return fmt.Sprintf("Cookie: wordpress_logged_in_%x=admin%%7C4102444800%%7Cinvented%%7Cinvented", md5.Sum([]byte(s.coreURL)))
}

func userScreens(t *testing.T, s *site) {
	b := s.admin
	add := func(name string) harness.Response {
		return b.post(t, "/wp-admin/user-new.php", "action", "createuser", "_wpnonce_create-user", b.nonce("create-user"),
			"user_login", name, "email", name+"@example.com", "pass1", password, "pass2", password, "role", "author")
	}
	var ids []string
	for range 3 {
		redirects(t, add(s.name()), "update=add")
		ids = append(ids, s.expect(t, userCreated)[0].Get("id").Raw)
	}
	says(t, add("editor"), "already registered")
	s.expect(t)

	edit := func(b *session, screen, id, email string) harness.Response {
		return b.post(t, "/wp-admin/"+screen, "action", "update", "user_id", id, "_wpnonce", b.nonce("update-user_"+id),
			"email", email, "nickname", "nick", "display_name", s.name())
	}
	says(t, edit(b, "user-edit.php", ids[0], "not an address"), "Error")
	s.expect(t)
	edit(s.contributor, "user-edit.php", ids[0], "no@example.com").Expect(t, http.StatusInternalServerError)
	s.expectOr(t, []string{unknown})
	address := s.name() + "@example.com"
	s.secrets = append(s.secrets, address)
	redirects(t, edit(b, "user-edit.php", ids[0], address), "updated=1")
	s.expect(t, userUpdated)
	redirects(t, edit(s.contributor, "profile.php", s.contributor.userID, "contributor@example.com"), "updated=1")
	s.expect(t, userUpdated)

	redirects(t, b.get(t, "/wp-admin/users.php", "changeit", "Change", "new_role", "editor", "users[]", ids[0], "users[]", ids[1],
		"_wpnonce", b.nonce("bulk-users")), "update=promote")
	s.expect(t, userUpdated, userUpdated)

	remove := func(option string, ids ...string) harness.Response {
		return b.post(t, "/wp-admin/users.php?action=delete", slices.Concat(
			[]string{"action", "dodelete", "delete_option", option, "_wpnonce", b.nonce("delete-users")}, repeat("users[]", ids...))...)
	}
	says(t, b.get(t, "/wp-admin/users.php", "action", "delete", "user", ids[0], "_wpnonce", b.nonce("bulk-users")), "Confirm Deletion")
	redirects(t, remove("", ids[0]), "error=true")
	s.expect(t)
	redirects(t, remove("delete", ids[0], ids[1]), "update=del")
	s.expect(t, userDeleted, userDeleted)
	redirects(t, remove("delete", ids[2], b.userID), "update=err_admin_del")
	s.expectOr(t, []string{unknown}, userDeleted)
}

func usersOverREST(t *testing.T, s *site) {
	name := s.name()
	fields := object{"username": name, "email": name + "@example.com", "password": password}
	user := "users/" + s.newItem(t, "users", fields, userCreated)
	s.rest(t, http.MethodPost, "users", fields).Expect(t, http.StatusInternalServerError) // the name is taken
	s.contributor.apiFetch(t, http.MethodPut, user, object{"name": "No"}).Expect(t, http.StatusForbidden)
	s.expect(t)
	s.rest(t, http.MethodPut, user, object{"password": password + "-2"}).Expect(t, http.StatusOK)
	s.expect(t, userUpdated)
	s.editor.apiFetch(t, http.MethodPut, "users/me", object{"name": s.name()}).Expect(t, http.StatusOK)
	s.expect(t, userUpdated)
	s.rest(t, http.MethodDelete, user+"?force=true&reassign=1", nil).Expect(t, http.StatusOK)
	s.expect(t, userDeleted)
}

func registrationAndReset(t *testing.T, s *site) {
	b, name := s.newSession(), s.name()
	register := func(query string, more ...string) harness.Response {
		return b.post(t, loginScreen+"?action=register"+query, append([]string{"user_login", name, "user_email", name + "@example.com"}, more...)...)
	}
	other := s.name()
	redirects(t, register("", "user_login", other, "user_email", other+"@example.com", "redirect_to", "/welcome/"), "/welcome/")
	s.expect(t, userCreated)
	redirects(t, register(""), "checkemail=registered")
	s.expect(t, userCreated)
	says(t, register(""), "already registered")
	redirects(t, register("&key=1"), "invalidkey")
	s.expect(t)

	key := s.wp.Eval(t, fmt.Sprintf("echo get_password_reset_key(get_user_by('login', %q));", name))
	s.secrets = append(s.secrets, key)
	b.get(t, loginScreen, "action", "rp", "key", key, "login", name).Expect(t, http.StatusFound)
	reset := func(repeated string) harness.Response {
		return b.post(t, loginScreen+"?action=resetpass", "rp_key", key, "pass1", password, "pass2", repeated)
	}
	says(t, reset("different"), "do not match")
	s.expect(t)
	says(t, reset(password), "has been reset")
	s.expect(t, userUpdated)
	redirects(t, reset(password), "invalidkey")
	s.expect(t)
}
