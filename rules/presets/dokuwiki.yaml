# DokuWiki answers a save, a save that changed nothing and a cancelled edit with the same
# redirect, so these rules read the page before and after. Where they may not, they go by the form.
about:
  description: "DokuWiki: pages, media and logins, by form or XML-RPC."
  detect:
    get: /doku.php?do=login
    found: reply.html('form#dw__login, meta[name=generator][content=DokuWiki]') != nil
  verify:
    get: /doku.php?do=login
    credentials: true
    found: reply.cookie("DW*") != nil
  credentials: >-
    Only needed if some pages are not public: there, events go by what the editor's browser sent and
    are marked incomplete. Add a user who may read everything, as lookup.username and lookup.password.

params:
  failed_logins: {default: 30/1m, description: The most auth.login_failed events that visitors can cause.}

define:
  # do=x, or the first key of do[x]. A header overrides both.
  do: 'request.header("X-DokuWiki-Do") ?? first(request.field_keys("do") ?? []) ?? request.field("do") ?? ""'
  action: join(filter(split(lower(do), ""), {# matches "[1-9a-z_]"}), "")

  # The login cookie starts with the name in base64. DokuWiki clears one that it does not accept.
  # Of several, there is no telling which it read.
  user_in(cookie): 'cookie == nil ? nil : fromBase64(split(cookie, "|")[0])'
  cookie_user: 'count(split(request.header("Cookie") ?? "", ";"), trim(#) startsWith "DW") == 1 ? user_in(request.cookie("DW*")) : nil'
  actor: 'response.clears("DW*") ? nil : try(user_in(response.cookie("DW*")), cookie_user)'

  # A page that is missing and one that is forbidden both come as HTML with status 200.
  page(id):
    get: /doku.php?id={{ id }}&do=export_raw
    missing: >-
      reply.status == 404 ||
      reply.status == 200 && reply.type == "text/html" && capture(reply.text(), '"ACT":"(\\w+)"') == "show"
    found: reply.status == 200 && reply.type == "text/plain"
  file(id):
    get: /lib/exe/fetch.php?media={{ id }}
    headers: {Range: bytes=0-1}
    found: reply.status in [200, 206, 416]

  # The wiki itself knows how it spells an id: do=redirect leads there.
  redirect(id):
    get: /doku.php?id={{ id }}&do=redirect
    found: reply.status == 302
  id_in(link): link.query("id") ?? replace(trim(trimPrefix(link.path, "/doku.php"), "/"), "/", ":")
  spelled(id): try(id_in(redirect(id).location), trim(lower(id), ":"))

  difference(old, new): >-
    old.missing && new.missing ? "none" : old.missing ? "created" : new.missing ? "deleted" :
    old.text() == new.text() ? "none" : "updated"

  # The form holds one section, the text around it (the prefix ends in an added dot), and the
  # date and MD5 of what the editor began with.
  sent(name): replace(request.form(name) ?? "", "\r\n", "\n")
  form_is_new: intval(request.field("date") ?? 0) == 0
  form_is_blank: trim(trimSuffix(sent("prefix"), ".") + sent("wikitext") + sent("suffix")) == ""
  form_difference: >-
    form_is_blank ? (form_is_new ? "none" : "deleted") : form_is_new ? "created" :
    md5(sent("wikitext")) == request.form("changecheck") ? "none" : "updated"

  page_events(change, id, link, summary):
    - if: change != "none"
      key: page/{{ id }}
      use: page_event(change, page_data(id, link, summary))
  page_data(id, link, summary):
    title: "{{ id }}"
    url: "{{ link }}"
    summary: '{{ summary == "" ? nil : summary }}'
    actor: "{{ actor }}"
  page_event(change, data):
    - {if: change == "created", type: content.created, description: A page was created., data: "{{ data }}"}
    - if: change == "updated"
      type: content.updated
      description: A page's text changed.
      data: "{{ merge(data, {changes: {text: {changed: true} } }) }}"
    - {if: change == "deleted", type: content.deleted, description: A page was deleted., data: "{{ data }}"}
  address(reply): split(reply.header("Location"), "#")[0]

  media_data(id): {id: "{{ id }}", title: "{{ id }}", actor: "{{ actor }}"}
  media_uploaded(id):
    - {type: media.uploaded, description: A file was uploaded., key: "media/{{ id }}", data: "{{ media_data(id) }}"}
  media_deleted(id):
    - {type: media.deleted, description: A file was deleted., key: "media/{{ id }}", data: "{{ media_data(id) }}"}
  # The media manager takes the id from the form, and the extension from the file if that has none.
  given_name: (request.form("mediaid") ?? "")
  uploaded_name: >-
    given_name == "" ? request.file("upload").name :
    given_name contains "." ? given_name : given_name + capture(request.file("upload").name, "\\.[^.]*$")
  version(f): '[f.header("Last-Modified"), f.header("Content-Range")]'

  # DokuWiki has no system.multicall. Some releases send a refusal as a result that is a struct.
  call: request.xmlrpc()
  result: response.xmlrpc().result
  accepted: response.status == 200 && type(result) not in ["nil", "map"] && result != false

  logged_in:
    - {type: auth.login, description: A user logged in., data: {username: "{{ actor }}", actor: "{{ actor }}"}}
  refused(name):
    - {type: auth.login_failed, description: A login was refused., data: {username: "{{ string(name)[:100] }}"}}
  logged_out(name):
    - {type: auth.logout, description: A user logged out., data: {username: "{{ name }}", actor: "{{ name }}"}}

rules:
  - name: save
    description: The edit form was saved, or an old revision restored.
    match:
      - {field: {do: "*"}, if: 'action in ["save", "revert"]'}
      - {header: {X-DokuWiki-Do: "*"}, if: 'action in ["save", "revert"]'}
    before:
      id: request.field("id") ?? id_in(url(request.path))
      old: page(id)
    after:
      title: id_in(response.location)
      # A refused revert redirects too, and PHP may take the action from a cookie.
      form_counts: action == "save" && not ((request.header("Cookie") ?? "") matches "(^|[;,])\\s*do[\\[=]")
      change: 'form_counts ? try(difference(old, page(title)), form_difference) : difference(old, page(title))'
    when: response.status == 302 && response.location.query("do") == nil && (action == "save" || actor != nil)
    key: page/{{ id }}
    emit:
      - use: page_events(change, title, address(response), request.form("summary"))

  - name: upload
    description: A file was uploaded in the media manager.
    match: {method: POST, path: /lib/exe/ajax.php, query: {call: mediaupload}}
    when: response.status == 200 && response.json("success") == true
    emit:
      - use: media_uploaded(spelled(response.json("id")))

  - name: upload-form
    description: A file was uploaded without JavaScript, or an old one restored.
    match:
      - {method: POST, path: /lib/exe/mediamanager.php, if: request.file("upload") != nil}
      - {method: POST, field: {do: media}, if: request.file("upload") != nil}
      - {field: {mediado: restore, image: "*"}}
    before:
      id: 'request.field("mediado") == "restore" ? request.field("image") : (request.field("ns") ?? "") + ":" + uploaded_name'
      old: file(id)
    # The file is written while the page is being sent, so wait for its end.
    when: >-
      response.status == 200 && response.text() != "" &&
      file(id).found && (old.missing || version(old) != version(file(id)))
    emit:
      - use: media_uploaded(spelled(id))

  - name: media-delete
    description: A file was deleted in the media manager.
    match:
      - {path: /lib/exe/mediamanager.php, field: {delete: "*"}}
      - {field: {do: media, delete: "*"}}
    before:
      id: request.field("delete")
      old: file(id)
    after:
      # Anyone can have a success message shown, by sending it as msg1.
      told: >-
        request.field("msg1") == nil &&
        (response.status == 302 ? response.location.query("msg1") != nil : response.html("div.success") != nil)
    when: response.status in [200, 302] && try(old.found && file(id).missing, told)
    emit:
      - use: media_deleted(spelled(id))

  # The fields u and p log in at any URL.
  - name: login
    description: A user logged in by form.
    match: {field: {u: "*", p: "*"}, if: request.field("u") != ""}
    when: response.cookie("DW*") != nil
    unknown: false
    emit: [{use: logged_in}]

  - name: login-failed
    description: A login by form was refused.
    match: {field: {u: "*", p: "*"}, if: request.field("u") != ""}
    when: response.status in [403, 404] && response.clears("DW*")
    unknown: false
    limit: "{{ params.failed_logins }}"
    emit: [{use: 'refused(request.field("u"))'}]

  - name: logout
    description: A user logged out.
    # With u and p it is not the cookie's user who leaves.
    match: {field: {do: "*"}, if: action == "logout" && request.field("u") == nil && cookie_user != nil}
    when: response.status == 302 && response.location.query("do") == "login"
    unknown: false
    emit: [{use: logged_out(cookie_user)}]

  - name: api-save
    description: A page was written over XML-RPC.
    match: {method: POST, path: /lib/exe/xmlrpc.php, if: 'call.method in ["wiki.putPage", "dokuwiki.appendPage"]'}
    before:
      id: string(call.params[0])
      old: page(id)
    after:
      told: 'call.method == "wiki.putPage" && trim(call.params[1]) == "" ? "deleted" : "updated"'
    when: accepted
    key: page/{{ id }}
    emit:
      - use: page_events(try(difference(old, page(id)), told), spelled(id), address(redirect(id)), try(call.params[2].sum))

  - name: api-upload
    description: A file was uploaded over XML-RPC.
    match: {method: POST, path: /lib/exe/xmlrpc.php, if: call.method == "wiki.putAttachment"}
    when: accepted
    emit: [{use: media_uploaded(result)}]

  - name: api-media-delete
    description: A file was deleted over XML-RPC.
    match: {method: POST, path: /lib/exe/xmlrpc.php, if: call.method == "wiki.deleteAttachment"}
    when: accepted
    emit:
      - use: media_deleted(spelled(call.params[0]))

  - name: api-login
    description: A user logged in over XML-RPC.
    match: {method: POST, path: /lib/exe/xmlrpc.php, if: call.method == "dokuwiki.login"}
    when: accepted && response.cookie("DW*") != nil
    unknown: false
    emit: [{use: logged_in}]

  - name: api-login-failed
    description: A login over XML-RPC was refused.
    match: {method: POST, path: /lib/exe/xmlrpc.php, if: call.method == "dokuwiki.login"}
    when: response.status == 200 && result == false
    unknown: false
    limit: "{{ params.failed_logins }}"
    emit:
      - use: refused(call.params[0])

  - name: api-logout
    description: A user logged out over XML-RPC.
    match: {method: POST, path: /lib/exe/xmlrpc.php, if: call.method == "dokuwiki.logoff" && cookie_user != nil}
    # A cookie that was not valid is cleared twice.
    when: accepted && len(split(response.header("Set-Cookie"), "=deleted;")) == 2
    unknown: false
    emit: [{use: logged_out(cookie_user)}]
