# MediaWiki gives every change a number: a revision's or a log entry's. The rules that watch traffic
# remember the numbers they report, and the poll reports the recent changes that they did not.
about:
  description: "MediaWiki: pages, files and logins, by form or API, and a poll of recent changes."
  detect:
    get: "{{ params.script_path }}/api.php?action=query&meta=userinfo&format=json"
    found: reply.header("MediaWiki-API-Error") != nil || reply.json("query.userinfo") != nil
  verify:
    get: "{{ params.script_path }}/api.php?action=query&list=recentchanges&rclimit=1&format=json"
    found: reply.json("query.recentchanges") != nil
  credentials: >-
    Only needed on a private wiki, where the poll cannot read recent changes without them. Put a
    reader's cookies in lookup.headers, or set the parameter poll to false.

params:
  script_path: {default: "", description: "The directory of api.php, such as /w."}
  poll: {default: true, description: "Follow recent changes. On a private wiki this needs lookup.headers."}
  failed_logins: {default: 30/1m, description: The most auth.login_failed events that visitors can cause.}

define:
  # Look-ups use the editor's own session, so that they also work on a private wiki.
  # Refusals come with status 200, and without "query".
  visitor:
    get: "{{ params.script_path }}/api.php?action=query&meta=userinfo&format=json&formatversion=2"
    headers: {Cookie: '{{ request.header("Cookie") }}'}
    found: reply.json("query") != nil
  page(title):
    get: "{{ params.script_path }}/api.php?action=query&prop=info&titles={{ title }}&format=json&formatversion=2"
    headers: {Cookie: '{{ request.header("Cookie") }}'}
    missing: reply.json("query.pages.0.missing") == true
    found: reply.json("query") != nil
  revision(id):
    get: "{{ params.script_path }}/api.php?action=query&prop=info|revisions&inprop=url&revids={{ id }}&format=json&formatversion=2"
    headers: {Cookie: '{{ request.header("Cookie") }}'}
    found: reply.json("query.pages.0.revisions.0") != nil
  log(limit):
    get: "{{ params.script_path }}/api.php?action=query&list=logevents&lelimit={{ limit }}&format=json&formatversion=2"
    headers: {Cookie: '{{ request.header("Cookie") }}'}
    found: reply.json("query.logevents") != nil

  # A field of the API's answer, in JSON, in XML, or in its default: JSON shown on an HTML page.
  answer(module, name): >-
    response.type == "text/xml" ? response.xml("/api/" + module + "/@" + name) :
    response.type == "text/html" ? fromJSON(response.html("pre"))[module][name] :
    response.json(module + "." + name)
  # A flag that is set is "" or true, by formatversion.
  flag(module, name): answer(module, name) not in [nil, false]
  answered: response.status == 200 && response.header("MediaWiki-API-Error") == nil

  # A value from the script that every page carries.
  setting(name): fromJSON(capture(response.text(), '"' + name + '":(-?\\d+|"(?:[^"\\\\]|\\\\.)*")') ?? "null")
  title_in(link): link.query("title") ?? capture(link.path, "^(?:.*?/index\\.php|/wiki)?/(.*)")
  spaced(title): replace(title, "_", " ")
  bare(title): capture(title, "^(?:[^:]*:)?(.*)")
  nonblank(text): 'text == "" ? nil : text'

  # kind is "rev" or "log". The time tells when the number can be forgotten.
  seen: {at: "{{ now().Unix() }}"}
  reported(kind, number):
    - if: params.poll && number != nil
      key: change/{{ kind }}/{{ number }}
      remember: "{{ seen }}"

  edit_events(created, data):
    - {if: created, type: content.created, description: A page was created., key: "page/{{ data.title }}", data: "{{ data }}"}
    - if: not created
      type: content.updated
      description: A page has a new revision.
      key: page/{{ data.title }}
      data: "{{ merge(data, {changes: {text: {changed: true} } }) }}"
  edit_data(number, p, title):
    id: "{{ p.pageid }}"
    title: "{{ p.title ?? title }}"
    revision: "{{ number }}"
    url: "{{ p.fullurl }}"
    summary: "{{ nonblank(p.revisions[0].comment) }}"
    actor: "{{ p.revisions[0].user }}"
  edited(created, number, title):
    - use: edit_events(created, edit_data(number, try(revision(number).json("query.pages.0")), title))
    - use: reported("rev", number)

  # The log entries since the one numbered last that are about these pages, their talk pages or
  # their subpages, oldest first. One move can make many.
  concerns(e, titles): any(titles, {bare(e.title ?? "") + "/" startsWith bare(#) + "/"})
  logged(last, types, titles): >-
    reverse(filter(log(250).json("query.logevents"), {#.logid > last && #.type in types && concerns(#, titles)}))
  last_logged: log(1).json("query.logevents.0.logid") ?? 0
  # If the log cannot be read, the one entry that the response vouches for.
  or_else(entries, entry): 'try(len(entries) > 0, false) ? entries : [entry]'
  moves(last, from, to): >-
    or_else(logged(last, ["move", "delete"], [from, to]), {type: "move", title: from, params: {target_title: to} })
  upload(name): {type: upload, title: "File:{{ name }}"}

  entry_data(e): {title: "{{ e.title }}", summary: "{{ nonblank(e.comment) }}", actor: "{{ e.user }}"}
  file_data(e): "merge(entry_data(e), {id: bare(e.title), title: bare(e.title)})"
  entry_events(e, kind, verb, target):
    - if: kind == "move"
      type: content.moved
      description: A page was renamed.
      key: page/{{ target }}
      data: "{{ merge(entry_data(e), {title: target, old_title: e.title}) }}"
    # Namespace 6 holds the files.
    - if: kind == "upload" || verb == "restore" && e.ns == 6
      type: media.uploaded
      description: A file was uploaded.
      key: media/{{ bare(e.title) }}
      data: "{{ file_data(e) }}"
    # Deleting an old version of a file is logged in the same words.
    - if: verb == "delete" && e.ns == 6 && try(page(e.title).missing, true)
      type: media.deleted
      description: A file was deleted.
      key: media/{{ bare(e.title) }}
      data: "{{ file_data(e) }}"
    - if: verb == "delete" && e.ns != 6
      type: content.deleted
      description: A page was deleted.
      key: page/{{ e.title }}
      data: "{{ entry_data(e) }}"
    - if: kind == "import" || verb == "restore" && e.ns != 6
      use: edit_events(verb == "restore", entry_data(e))
  log_entry(e):
    - if: e.logid == nil || state("change/log/" + string(e.logid)) == nil
      use: entry_events(e, e.type, e.action, e.params.target_title)
    - use: reported("log", e.logid)

  logged_in(name):
    - {type: auth.login, description: A user logged in., data: {username: "{{ name }}", actor: "{{ name }}"}}
  refused(name):
    - {type: auth.login_failed, description: A login was refused., data: {username: '{{ string(name ?? "")[:100] }}'}}

rules:
  - name: save
    description: The edit form was saved.
    match: {method: POST, field: {action: [submit, edit], wpTextbox1: "*"}}
    # A save that changes nothing redirects too, but without this cookie.
    when: response.status == 302 && response.cookie("*PostEditRevision*") != nil
    after:
      number: intval(capture(response.header("Set-Cookie"), "PostEditRevision(\\d+)=(?:created|saved|restored)"))
    emit:
      - use: edited(response.cookie("*PostEditRevision*") == "created", number, spaced(title_in(response.location)))

  - name: api-edit
    description: A page was edited through api.php.
    match: {method: POST, path: "{{ params.script_path }}/api.php", field: {action: edit}}
    when: answered && answer("edit", "result") == "Success" && not flag("edit", "nochange")
    emit:
      - use: edited(flag("edit", "new"), intval(answer("edit", "newrevid")), answer("edit", "title"))

  - name: api-rollback
    description: Edits were rolled back through api.php.
    match: {method: POST, path: "{{ params.script_path }}/api.php", field: {action: rollback}}
    when: answered && intval(answer("rollback", "revid")) > 0
    emit:
      - use: edited(false, intval(answer("rollback", "revid")), answer("rollback", "title"))

  - name: rest-edit
    description: A page was written through rest.php.
    match:
      - {method: POST, path: "{{ params.script_path }}/rest.php/v1/page"}
      - {method: PUT, path: "{{ params.script_path }}/rest.php/v1/page/{title...}"}
    before:
      # A write that changes nothing answers with the revision that was there.
      last: 'request.method == "PUT" ? page(path.title).json("query.pages.0.lastrevid") : nil'
    when: response.status == 201 || response.status == 200 && response.json("latest.id") != try(last, request.json("latest.id"))
    emit:
      - use: edited(response.status == 201, response.json("latest.id"), response.json("title"))

  # Special pages have translated names, so their forms are known by their fields.
  - name: move
    description: A page was moved by form.
    match: {method: POST, field: {wpNewTitleMain: "*"}}
    before: {last: last_logged}
    when: 'response.status == 200 && response.html("body.mw-special-Movepage #movepage-newlink") != nil'
    each: moves(last, response.html("#movepage-oldlink"), response.html("#movepage-newlink"))
    emit: [{use: log_entry(item)}]

  - name: api-move
    description: A page was moved through api.php.
    match: {method: POST, path: "{{ params.script_path }}/api.php", field: {action: move}}
    before: {last: last_logged}
    when: answered && answer("move", "to") != nil
    each: moves(last, answer("move", "from"), answer("move", "to"))
    emit: [{use: log_entry(item)}]

  - name: delete
    description: A page or a file was deleted by form.
    match: {method: POST, field: {action: delete}, if: not (request.path endsWith "/api.php")}
    before: {last: last_logged}
    after:
      title: spaced(setting("wgPageName"))
      gone: setting("wgAction") == "delete" && setting("wgArticleId") == 0
      told: {type: delete, action: delete, ns: '{{ setting("wgNamespaceNumber") }}', title: "{{ title }}"}
    # Success and refusal are both a page with status 200: the log decides.
    when: response.status == 200 && response.html("#deleteconfirm, .mw-error-cannotdelete, .permissions-errors") == nil
    each: 'try(logged(last, ["delete"], [title]), gone ? [told] : [])'
    emit: [{use: log_entry(item)}]

  - name: api-delete
    description: A page or a file was deleted through api.php.
    match: {method: POST, path: "{{ params.script_path }}/api.php", field: {action: delete}}
    before: {last: last_logged}
    after:
      title: answer("delete", "title")
      told:
        type: delete
        action: delete
        logid: '{{ intval(answer("delete", "logid")) }}'
        ns: '{{ title startsWith "File:" ? 6 : 0 }}'
        title: "{{ title }}"
    when: answered && answer("delete", "logid") != nil
    each: or_else(logged(last, ["delete"], [title]), told)
    emit: [{use: log_entry(item)}]

  - name: upload
    description: A file was uploaded by form.
    match:
      - {method: POST, field: {wpDestFile: "*"}}
      - {method: POST, field: {wpUpload: "*"}}
    before: {last: last_logged}
    after: {title: spaced(title_in(response.location))}
    when: response.status == 302 && title matches ":.+\\.\\w+$"
    each: try(logged(last, ["upload"], [title]), [upload(bare(title))])
    emit: [{use: log_entry(item)}]

  - name: api-upload
    description: A file was uploaded through api.php.
    match: {method: POST, path: "{{ params.script_path }}/api.php", field: {action: upload}, if: request.field("checkstatus") == nil}
    before: {last: last_logged}
    after: {told: 'upload(spaced(answer("upload", "filename")))'}
    # A file that is only stashed succeeds too, without a name.
    when: answered && answer("upload", "result") == "Success" && answer("upload", "filename") != nil
    each: or_else(logged(last, ["upload"], [told.title]), told)
    emit: [{use: log_entry(item)}]

  - name: login
    description: A user logged in by form.
    match: {method: POST, field: {wpLoginToken: "*"}}
    when: response.status == 302 && response.cookie("*UserID") != nil && response.cookie("*UserName") != nil
    unknown: false
    emit: [{use: logged_in(response.cookie("*UserName"))}]

  - name: login-failed
    description: A login by form was refused.
    match: {method: POST, field: {wpLoginToken: "*", wpName: "*"}}
    when: >-
      response.status == 200 && response.cookie("*UserID") == nil &&
      response.html("body.mw-special-Userlogin") != nil && response.html(".mw-message-box-error, .cdx-message--error, .errorbox") != nil
    unknown: false
    limit: "{{ params.failed_logins }}"
    emit: [{use: refused(request.field("wpName"))}]

  - name: api-login
    description: A user or a bot logged in through api.php.
    match: {method: POST, path: "{{ params.script_path }}/api.php", field: {action: [login, clientlogin]}}
    after: {name: 'answer("login", "lgusername") ?? answer("clientlogin", "username")'}
    when: answered && name != nil
    unknown: false
    emit: [{use: logged_in(name)}]

  - name: api-login-failed
    description: A login through api.php was refused.
    match: {method: POST, path: "{{ params.script_path }}/api.php", field: {action: [login, clientlogin]}}
    when: answered && (answer("login", "result") == "Failed" || answer("clientlogin", "status") == "FAIL")
    unknown: false
    limit: "{{ params.failed_logins }}"
    emit: [{use: 'refused(request.field("lgname") ?? request.field("username"))'}]

  - name: logout
    description: A user logged out, by form or through api.php.
    match:
      - {method: POST, path: "{{ params.script_path }}/api.php", field: {action: logout}}
      # The form has nothing to know it by but its few fields.
      - {method: POST, field: {wpEditToken: "*", title: "*:*"}, if: len(request.form()) <= 4}
    # The answer to a visitor is the same, and cookies can claim any name.
    before: {user: visitor.json("query.userinfo")}
    when: response.clears("*UserID") && user.id > 0
    unknown: false
    emit:
      - {type: auth.logout, description: A user logged out., data: {username: "{{ user.name }}", actor: "{{ user.name }}"}}

  - name: recent-changes
    description: Changes that did not pass through the proxy, or that no rule above knows.
    enabled: params.poll
    poll:
      get: "{{ params.script_path }}/api.php?action=query&list=recentchanges&rctype=edit|new|log&rcprop=ids|title|user|comment|timestamp|loginfo&rcdir=newer&rclimit=500&format=json&formatversion=2&rcstart={{ since }}&rccontinue={{ cursor }}"
      found: reply.json("query.recentchanges") != nil
      items: reply.json("query.recentchanges")
      next: reply.json("continue.rccontinue")
      mark: item.timestamp
      state: "{{ seen }}"
      if: old == nil
      # Forgets a number once the wiki has dropped it from the list, but not before it is listed.
      gone: now().Unix() - old.at > 86400
    key: 'change/{{ item.type == "log" ? "log/" + string(item.logid) : "rev/" + string(item.revid) }}'
    emit:
      - if: new != nil && item.type != "log"
        use: 'edit_events(item.type == "new", merge(entry_data(item), {id: item.pageid, revision: item.revid}))'
      - if: new != nil && item.type == "log"
        use: entry_events(item, item.logtype, item.logaction, item.logparams.target_title)
