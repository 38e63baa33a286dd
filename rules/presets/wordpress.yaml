# Most rules work alike. They read the item before the write (`old`) and after it (`new`), and
# `events` turns the two into events. Where a look-up fails, what the traffic says stands in for it.

about:
  description: WordPress posts, pages, media, comments, users, categories and logins.
  detect:
    get: /index.php?rest_route=/&_fields=name
    found: (reply.header("Link") ?? "") contains "api.w.org"
  verify:
    get: /index.php?rest_route=/wp/v2/users/me&context=edit
    credentials: true
    found: reply.json("capabilities.edit_others_posts") == true
  credentials: >-
    Without them, events lack some titles and old values, Empty Trash is an unknown outcome, and nothing
    sees scheduled posts going live or SQL edits. Give an administrator an application password
    (Users > Profile), and set lookup.username and lookup.password.

params:
  post_types:
    default: [post, page]
    description: The post types that give content events, by the names in edit.php?post_type=NAME.
  rest_bases:
    default: {}
    description: "The REST route of each custom type where it is not the type's name, as in {product: products}."
  core_dir:
    default: ""
    description: The directory of wp-admin and wp-login.php if it lies below the site's address, as in /wp.
  login_path:
    default: /wp-login.php
    description: The path of the login form, if a plugin has moved it.
  page_size:
    default: 50
    description: Posts that a poll reads at once, up to 100. Lower it if they exceed capture.max_body or lookup.timeout.
  failed_logins:
    default: 60/1m
    description: The cap on auth.login_failed events.

normalize:
  ignore_case: true
  rewrite:
    - {path: "/index.php/{rest...}", to: "/{rest}"}
    - {path: "{{ params.login_path }}", to: /wp-login.php}
    # PHP runs a script whatever follows its name.
    - {path: "{{ params.core_dir }}/wp-admin/{script}.php/{...}", to: "/wp-admin/{script}.php"}
    - {path: "{{ params.core_dir }}/{script}.php/{...}", to: "/{script}.php"}
    - field: rest_route
      except: ["/wp-admin/{script}.php", /wp-login.php, /wp-comments-post.php, /xmlrpc.php]
      to: "/wp-json/{rest_route}"
  method:
    from: [query._method, header.X-HTTP-Method-Override]
    path: "/wp-json/{...}"

define:
  # Items, from the REST API's form. An item that does not exist is `absent`.

  absent: "{absent: true}"
  exists(x): x != nil && x.absent != true && x.status != "auto-draft"
  whole(p): p.slug != nil # read from the API, not pieced together from the traffic
  post(p):
    id: "{{ p.id }}"
    type: "{{ p.type }}"
    title: "{{ p.title.raw }}"
    status: "{{ p.status }}"
    url: "{{ p.source_url ?? p.link }}"
    slug: "{{ p.slug }}"
    # A draft's date is just the time of its last save.
    date: '{{ p.status in ["publish", "future", "private"] && p.date_gmt != nil ? p.date_gmt + "Z" : nil }}'
    modified: "{{ p.modified_gmt }}"
    author: "{{ p.author }}"
    parent: "{{ p.parent }}"
    content: "{{ digest(p.content.raw) }}"
    excerpt: "{{ digest(p.excerpt.raw) }}"
    categories: "{{ p.categories == nil ? nil : sort(p.categories) }}"
    tags: "{{ p.tags == nil ? nil : sort(p.tags) }}"
    featured_media: "{{ p.featured_media }}"
    sticky: "{{ p.sticky }}"
    template: "{{ p.template }}"
    menu_order: "{{ p.menu_order }}"
    comment_status: "{{ p.comment_status }}"
    mime_type: "{{ p.mime_type }}"
  post_fields: >-
    "id,type,title.raw,status,source_url,link,slug,date_gmt,modified_gmt,author,parent,content.raw,excerpt.raw," +
    "categories,tags,featured_media,sticky,template,menu_order,comment_status,mime_type"
  comment(c): "{id: c.id, status: c.status, post_id: c.post, parent: c.parent, author: c.author_name, content: c.content.raw}"
  user(u): "{id: u.id, username: u.username, name: u.name, roles: u.roles, email: digest(u.email)}"
  category(c): "{id: c.id, title: c.name, slug: c.slug, parent: c.parent, url: c.link, description: c.description}"

  # A `route` is the part after /wp/v2/. The route "any" stands for a post or file of unknown type.

  route_of(kind): '{post: "posts", page: "pages", attachment: "media"}[kind ?? ""] ?? params.rest_bases[kind ?? ""] ?? kind'
  post_routes: map(concat(params.post_types, ["attachment"]), route_of(#))
  holds_posts(route): route not in ["comments", "users", "categories"]
  view(route, x): >-
    holds_posts(route) ? post(x) : route == "comments" ? comment(x) : route == "users" ? user(x) : category(x)

  # Look-ups. ?rest_route= works with every permalink setting.

  fields_of(route): 'holds_posts(route) ? post_fields : ""'
  fetch(route, id):
    get: &item /index.php?rest_route=/wp/v2/{{ route }}/{{ id }}&context=edit&_fields={{ fields_of(route) }}
    credentials: true
    # A post type outside the REST API cannot be looked up, which does not mean that the post is gone.
    missing: reply.status == 404 && reply.json("code") != "rest_no_route"
  probe(route, id): {get: *item, credentials: true}
  fetch_all(route, ids):
    get: "/index.php?rest_route=/wp/v2/{{ route }}&context=edit&_fields={{ fields_of(route) }}&per_page=100\
      &status={{ every_status(route) }}&type=all&include={{ ids[(page - 1) * 100:page * 100] }}"
    credentials: true
    missing: false
    items: reply.json()
    next: page * 100 < len(ids)
  fetch_where(route, status, text):
    get: "/index.php?rest_route=/wp/v2/{{ route }}&context=edit&per_page=20&orderby=id&order=desc\
      &status={{ status }}&search={{ text }}"
    credentials: true
  fetch_ids(route, status):
    get: "/index.php?rest_route=/wp/v2/{{ route }}&_fields=id&per_page=100&orderby=id&page={{ page }}\
      &status={{ status }}&type=all"
    credentials: true
    missing: false
    items: map(reply.json(), .id)
    next: page < number(reply.header("X-WP-TotalPages"))
  every_status(route): 'route == "media" ? "inherit,private,trash" : route == "comments" ? "any" : "any,trash"'

  remembered(id): state("post/" + string(id))
  locate(id): >-
    route_of(remembered(id).type) ?? find(post_routes, probe(#, id).found) ?? find(post_routes, fetch(#, id).found)
  stored(route, id): >-
    let r = route == "any" ? locate(id) : route;
    r != nil && fetch(r, id).found ? view(r, fetch(r, id).json()) : absent
  reread(id, old): stored(route_of(old.type) ?? "any", id)
  stored_among(route, ids, id): 'let x = find(fetch_all(route, ids).items, .id == id); x == nil ? absent : view(route, x)'
  newest(route): 'map(fetch_where(route, "inherit", "").json(), view(route, #))'
  user_named(name): >-
    let u = find(fetch_where("users", "", name).json(), lower(.username) == lower(name)); u == nil ? nil : user(u)

  # The item before the write. A request with no claim to a login causes no look-up.
  was(route, id): 'prior(route, id, signed_in ? stored(route, id) : nil)'
  prior(route, id, found): >-
    let seen = holds_posts(route) ? remembered(id) : nil;
    merge(try(found, seen, {id: id}), {reported: seen.status})
  # The item after the write. The traffic stands in only if it shows for sure that the write was made.
  outcome(sure, found, told): 'sure ? try(found, told) : found'
  # What the traffic tells: the same item with new fields, the result of an action, and the status that one undoes.
  same(old, fields): merge(pick(old, ["id", "type", "title", "username"]), fields)
  effect(verb, old): >-
    verb == "delete" ? absent :
    same(old, {status: {trash: "trash", spam: "spam", approve: "approved", unapprove: "hold"}[verb]})
  undone(verb, old): 'merge({status: {untrash: "trash", unspam: "spam"}[verb]}, old)'

  # Events

  # The meta boxes' request moves `modified` on, and a URL can differ by the host that was asked.
  differs(old, new, except): 'any(keys(changes(old, new) ?? {}), # not in concat(except, ["modified", "url"]) && new[#] != nil)'
  changed(old, new): exists(old) != exists(new) || old.status != new.status || differs(old, new, ["absent"])
  became(old, new, status): new.status == status && (!exists(old) || old.status not in [nil, status])
  describe(old, new, names, who): >-
    let shared = exists(old) && exists(new) ? filter(keys(old), # != "modified" && old[#] != nil && new[#] != nil) : [];
    let diff = changes(old, pick(new, shared)) ?? {};
    merge(pick(exists(new) ? new : old, names), {changes: len(diff) > 0 ? diff : nil, actor: who})

  is_file(route, old, new): route == "media" || (new.type ?? old.type) == "attachment"
  events(route, old, new):
    - use: events_by(actor, route, old, new)
  events_if_changed(route, old, new):
    - {if: "changed(old, new)", use: "events(route, old, new)"}
  events_by(who, route, old, new):
    - {if: route == "comments", key: "comment/{{ new.id ?? old.id }}", use: "comment_events(who, old, new)"}
    - {if: route == "users", key: "user/{{ new.id ?? old.id ?? new.username }}", use: "user_events(who, old, new)"}
    - {if: route == "categories", key: "category/{{ new.id ?? old.id }}", use: "category_events(who, old, new)"}
    - {if: "is_file(route, old, new)", key: "media/{{ new.id ?? old.id }}", use: "media_events(who, old, new)"}
    - if: holds_posts(route) && !is_file(route, old, new) && (new.type ?? old.type) in concat(params.post_types, [nil])
      key: "post/{{ new.id ?? old.id }}"
      # If the status changed behind the proxy's back and no poll has seen it yet, this save reports it.
      use: 'post_events(who, old.status == new.status && old.reported != nil ? merge(old, {status: old.reported}) : old, new)'

  post_data(who, old, new): >-
    merge(describe(old, new, ["id", "type", "title", "status", "url", "slug", "date", "author"], who),
    {previous_status: exists(old) && exists(new) && new.status not in [nil, old.status] ? old.status : nil})
  # Neither is an edit: a scheduled post going live, and a poll filling in what a failed look-up left out.
  unedited(old, new): >-
    old.status == "future" && new.status == "publish" && !differs(old, new, ["status"]) ||
    request.method == nil && !whole(old)
  post_events(who, old, new):
    - {type: content.created, if: "!exists(old) && exists(new)", data: &post "{{ post_data(who, old, new) }}"}
    - type: content.updated
      if: exists(old) && exists(new) && "trash" not in [old.status, new.status] && !unedited(old, new)
      data: *post
    - {type: content.restored, if: old.status == "trash" && exists(new) && new.status != "trash", data: *post}
    - {type: content.published, if: 'became(old, new, "publish")', data: *post}
    - {type: content.scheduled, if: 'became(old, new, "future")', data: *post}
    - {type: content.unpublished, if: 'old.status == "publish" && new.status not in [nil, "publish", "trash"]', data: *post}
    - {type: content.trashed, if: new.status == "trash" && old.status != "trash" && exists(old), data: *post}
    - {type: content.deleted, if: "exists(old) && !exists(new)", data: *post}
    - {if: exists(new), remember: '{{ merge({status: old.status == "trash" ? "draft" : old.status}, new) }}'}
    - {if: "exists(old) && !exists(new)", remember: null}

  media_events(who, old, new):
    - {type: media.uploaded, if: "!exists(old) && exists(new)", data: &media '{{ describe(old, new, ["id", "title", "url", "mime_type"], who) }}'}
    - {type: media.deleted, if: "exists(old) && !exists(new)", data: *media}

  comment_data(who, old, new): >-
    merge(describe(old, new, ["id", "status", "post_id", "parent", "author", "content"], who), {permanent: exists(new) ? nil : true})
  comment_events(who, old, new):
    - {type: comment.created, if: "!exists(old) && exists(new)", data: &comment "{{ comment_data(who, old, new) }}"}
    - {type: comment.approved, if: exists(old) && new.status == "approved" && old.status != "approved", data: *comment}
    - type: comment.rejected
      if: >-
        exists(old) && (new.status == "hold" && old.status in [nil, "approved"] ||
        new.status == "spam" && old.status != "spam")
      data: *comment
    - {type: comment.deleted, if: 'exists(old) && (!exists(new) || new.status == "trash" && old.status != "trash")', data: *comment}

  user_events(who, old, new):
    - {type: user.created, if: "!exists(old) && exists(new)", data: &user '{{ describe(old, new, ["id", "username", "name", "roles"], who) }}'}
    - {type: user.updated, if: exists(old) && exists(new), data: *user}
    - {type: user.deleted, if: "exists(old) && !exists(new)", data: *user}

  category_events(who, old, new):
    - {type: category.created, if: "!exists(old) && exists(new)", data: &category '{{ describe(old, new, ["id", "title", "slug", "parent", "url"], who) }}'}
    - {type: category.updated, if: exists(old) && exists(new), data: *category}
    - {type: category.deleted, if: "exists(old) && !exists(new)", data: *category}

  # The admin screens

  cookie_user(message): capture(message.cookie("wordpress_logged_in_*"), "^([^|]+)[|]")
  basic_user: try(capture(fromBase64(capture(request.header("Authorization"), "(?i)^Basic +(.+)")), "^([^:]+):"))
  # WordPress accepted one of the request's claims to a name. If they differ, nothing shows which.
  cookie_claims: 'filter(map(request.cookies("wordpress_*"), capture(#, "^([^|]*)[|]")), # != nil)'
  header_claims: 'request.path startsWith "/wp-json/" && request.header("Authorization") != nil ? [basic_user] : []'
  actor: 'let names = uniq(concat(cookie_claims, header_claims)); len(names) == 1 ? names[0] : nil'
  signed_in: cookie_user(request) != nil || request.header("Authorization") != nil
  action: request.field("action")
  number(x): intval(x) ?? 0
  id_in(name): number(request.field(name))
  ids_in(values): uniq(map(list(values), intval(#)))
  chosen(name): 'ids_in(request.field("ids") != nil ? split(request.field("ids"), ",") : request.field(name))'
  login_name: trim(request.form("user_login"))
  list_type: >-
    request.path endsWith "upload.php" ? "attachment" : find(params.post_types, {# == (request.field("post_type") ?? "post")})
  emptying: (request.field("delete_all") ?? request.field("delete_all2")) != nil
  # Some redirects repeat the request's own query, which proves nothing.
  redirected(name): 'response.status == 302 && request.query(name) == nil ? response.location.query(name) : nil'
  count_of(verb): >-
    number(redirected({trash: "trashed", untrash: "untrashed", delete: "deleted", edit: "updated", spam: "spammed",
    unspam: "unspammed", approve: "approved", unapprove: "unapproved"}[verb]))
  ajax(xpath): 'response.type == "text/xml" ? response.xml(xpath) : nil'
  said(pattern): 'response.status == 200 ? capture(response.text(), pattern) : nil'
  # A 500 may be a refusal, a bulk action that stopped halfway, or a crash after the write. Look-ups tell which.
  died: response.status == 500

  # REST. A parameter named id overrides the id in the path.

  rest_call(method, target, fields):
    method: "{{ upper(method) }}"
    route: '{{ lower(capture(target, "(?i)^(?:/wp-json)?/wp/v2/([^/]+)(?:/me|/[0-9]+|/[0-9]+/edit)?/?$") ?? "") }}'
    id: '{{ let id = capture(target, "(?i)/([0-9]+|me)/?$"); id == nil ? nil : number(id) > 0 ? intval(fields.id ?? id) : 0 }}'
    fields: "{{ fields }}"
  sent_json: request.type endsWith "json"
  rest_fields: 'try(merge(request.query(), request.form(), sent_json ? request.json() : nil), request.query())'
  call: rest_call(request.method, request.path, rest_fields)
  batch_call(c): rest_call(c.method ?? "POST", url(c.path).path, try(merge(url(c.path).query(), c.body), {}))
  batch_calls: 'map(list((sent_json ? request.json("requests") : nil) ?? request.field("requests")), batch_call(#))'
  # Not watched: edits of a file's or a comment's text, and the block editor storing its preferences.
  watched(c): >-
    c.method in ["POST", "PUT", "PATCH", "DELETE"] && (c.route in post_routes || !holds_posts(c.route)) &&
    (c.method == "DELETE" || c.id == nil || c.route != "media" && (c.route != "comments" || c.fields.status != nil)) &&
    !(c.route == "users" && keys(c.fields.meta ?? {}) == ["persisted_preferences"])
  rest_old(c): 'c.id == nil ? absent : c.id == 0 ? {} : was(c.route, c.id)'
  answer: >-
    request.query("_envelope") != nil && from_rest ? response.json() :
    {status: response.status, body: try(response.json()), headers: {Location: response.header("Location"), Allow: response.header("Allow")}}
  # A static file answers 200 to any ?rest_route=.
  from_rest: >-
    (response.header("Access-Control-Expose-Headers") ?? "") contains "X-WP-Total" ||
    response.type == "application/json" && response.header("X-Robots-Tag") == "noindex"
  rest_crashed: response.status in [502, 504] || answer.status == 500 && answer.body.code in [nil, "internal_server_error"]
  rest_id(c, a): a.body.id ?? a.body.previous.id ?? c.id ?? intval(capture(a.headers.Location, "([0-9]+)$"))
  # _fields can strip the reply down to nothing, and that of an image edit has no raw title.
  rest_new(c, a, old): >-
    a.body.deleted == true ? absent :
    a.body.id != nil && c.fields._fields == nil && (c.route != "media" || a.body.title.raw != nil) ? view(c.route, a.body) :
    rest_id(c, a) == 0 ? {} : try(stored(c.route, rest_id(c, a)), rest_told(c, a, old))
  rest_told(c, a, old): >-
    c.method == "DELETE" ? effect(string(c.fields.force) in ["true", "1"] ? "delete" : "trash", old) :
    merge(view(c.route, a.body), {id: rest_id(c, a)})
  # Allow lists what the client may do to the item. Once that is gone, only the ban on caching shows a login.
  allowed(c, a): >-
    a.headers.Allow != nil ? a.headers.Allow contains c.method :
    c.method == "DELETE" && (response.header("Cache-Control") ?? "") contains "no-cache" && signed_in
  # A read can be passed off as a write. Only a real one answers with fields that visitors never see.
  rest_wrote(c, a, old, new): >-
    c.id == nil ? a.status == 201 : (a.body.deleted ?? a.body.guid.raw ?? a.body.content.raw ?? a.body.username) != nil ||
    allowed(c, a) && (changed(old, new) || (old.modified ?? new.modified) != (new.modified ?? old.modified))
  rest_events(c, a, old, new):
    - if: rest_wrote(c, a, old, new)
      use: 'events(c.route, a.body.previous.id != nil ? view(c.route, a.body.previous) : old, new)'
  # When one request writes an item twice, the last write reports the net change.
  is_last(targets, i): targets[i] != nil && findLastIndex(targets, {# == targets[i]}) == i

  # XML-RPC: [route, verb, position of the id, position of the user name]

  rpc_methods:
    wp.newPost: [any, new, -1, 1]
    wp.editPost: [any, edit, 3, 1]
    wp.deletePost: [any, delete, 3, 1]
    wp.newPage: [pages, new, -1, 1]
    wp.editPage: [pages, edit, 1, 2]
    wp.deletePage: [pages, delete, 3, 1]
    metaWeblog.newPost: [any, new, -1, 1]
    metaWeblog.editPost: [any, edit, 0, 1]
    metaWeblog.deletePost: [any, delete, 1, 2]
    blogger.newPost: [any, new, -1, 2]
    blogger.editPost: [any, edit, 1, 2]
    blogger.deletePost: [any, delete, 1, 2]
    mt.publishPost: [any, edit, 0, 1]
    mt.setPostCategories: [any, edit, 0, 1]
    wp.uploadFile: [media, new, -1, 1]
    metaWeblog.newMediaObject: [media, new, -1, 1]
    wp.deleteFile: [media, delete, 3, 1]
    wp.newComment: [comments, new, -1, 1]
    wp.editComment: [comments, edit, 3, 1]
    wp.deleteComment: [comments, delete, 3, 1]
    wp.newCategory: [categories, new, -1, 1]
    wp.deleteCategory: [categories, delete, 3, 1]
    wp.newTerm: [categories, new, -1, 1]
    wp.editTerm: [categories, edit, 3, 1]
    wp.deleteTerm: [categories, delete, 4, 1]
  rpc_call(name, args): >-
    let m = rpc_methods[name ?? ""]; let fields = find(args, type(#) == "map");
    m == nil || name endsWith "Term" && (fields.taxonomy ?? get(args, 3)) != "category" ? {} :
    {route: m[0], verb: m[1], id: m[2] < 0 ? nil : number(get(args, m[2])), user: get(args, m[3]), fields: fields}
  rpc_calls: map(request.xmlrpc().calls, rpc_call(.method, list(.params)))
  rpc_result(i): >-
    let r = response.xmlrpc().result;
    request.xmlrpc().method != "system.multicall" ? r : type(r[i]) == "array" ? r[i][0] : nil
  rpc_id(c, result): 'c.route == nil || result in [nil, false] ? nil : c.id ?? intval(type(result) == "map" ? result.id : result)'
  # Deleting a post, a page or a comment trashes it first. With a date, "publish" may mean "future".
  rpc_told(c, id, old): >-
    c.verb == "delete" ? effect(c.route in ["media", "categories"] || old.status == "trash" ||
    old.type not in [nil, "post", "page"] ? "delete" : "trash", old) :
    {id: id, type: c.fields.post_type ?? old.type, title: c.fields.post_title ?? c.fields.title ?? c.fields.name,
    status: (c.fields.post_date ?? c.fields.post_date_gmt ?? c.fields.dateCreated) == nil ? c.fields.post_status : nil}

rules:
  - name: rest
    description: Writes through the REST API, the block editor's saves among them.
    match:
      method: [POST, PUT, PATCH, DELETE]
      path: ["/wp-json/wp/v2/{route}", "/wp-json/wp/v2/{route}/{id}", "/wp-json/wp/v2/media/{id}/edit"]
      if: watched(call)
    before: {old: rest_old(call)}
    when: from_rest && answer.status in [200, 201]
    unknown: rest_crashed
    key: '{{ call.id != nil && holds_posts(call.route) && call.route != "media" ? "post/" + string(call.id) : nil }}'
    emit:
      - use: rest_events(call, answer, old, rest_new(call, answer, old))

  - name: rest-batch
    description: Several REST writes in one request.
    match:
      method: POST
      path: /wp-json/batch/v1
      if: any(batch_calls, watched(#))
    each: batch_calls
    before: {old: "watched(item) ? rest_old(item) : nil"}
    after:
      answers: answer.body.responses
      targets: >-
        map(batch_calls, watched(#) && answers[#index].status in [200, 201] ?
        .route + string(rest_id(#, answers[#index])) : nil)
    when: from_rest && answer.status == 207
    unknown: rest_crashed
    emit:
      - {if: "is_last(targets, index)", use: "rest_events(item, answers[index], old, rest_new(item, answers[index], old))"}

  - name: rest-autosave
    description: The block editor's autosave, which rewrites the author's own draft.
    match: {method: POST, path: "/wp-json/wp/v2/{route}/{id:[0-9]+}/autosaves", if: lower(path.route) in post_routes}
    before:
      id: intval(rest_fields.id ?? path.id)
      old: was(lower(path.route), id)
    # Otherwise the reply is a revision, with an id of its own.
    when: from_rest && answer.status == 200 && answer.body.id in [id, nil]
    unknown: rest_crashed
    after:
      told: 'same(old, {title: answer.body.title.raw, status: rest_fields.status ?? old.status, content: digest(answer.body.content.raw)})'
    key: "post/{{ id }}"
    emit:
      - use: events_if_changed("any", old, outcome(answer.body.id == id, stored(lower(path.route), id), told))

  - name: editor-opened
    description: Without look-ups, remembers a post's status from the editor's page.
    enabled: "!credentials"
    match:
      - {method: GET, path: /wp-admin/post-new.php}
      - {method: GET, path: /wp-admin/post.php, query: {action: edit}}
    after:
      shown:
        id: '{{ intval(response.html("#post_ID", "value")) }}'
        type: '{{ response.html("#post_type", "value") }}'
        status: '{{ response.html("#original_post_status", "value") }}'
    when: response.status == 200 && try(shown.type) in params.post_types
    unknown: false
    emit:
      - {key: "post/{{ shown.id }}", remember: "{{ merge(remembered(shown.id), shown) }}"}

  - name: meta-boxes
    description: The second request of a block editor save, which the first has reported.
    match: {method: POST, path: /wp-admin/post.php, query: {meta-box-loader: "*"}, field: {action: editpost}}
    ignore: true

  - name: classic-save
    description: Saves in the classic editor.
    match:
      method: POST
      path: /wp-admin/post.php
      field: {action: editpost}
      if: request.form("wp-preview") != "dopreview" && request.form("post_type") in concat(params.post_types, [nil])
    before:
      id: id_in("post_ID")
      old: 'merge({status: request.form("original_post_status")}, was("any", id))'
    after:
      saved: redirected("message") != nil
      told:
        id: "{{ id }}"
        type: '{{ request.form("post_type") }}'
        title: '{{ request.form("post_title") }}'
        status: >-
          {{ request.form("visibility") == "private" ? "private" :
          {"6": "publish", "8": "pending", "9": "future", "10": "draft"}[redirected("message")] ?? request.form("post_status") }}
      new: outcome(saved, reread(id, old), told)
    when: saved || died && changed(old, new)
    unknown: response.status in [502, 504]
    key: "post/{{ id }}"
    emit:
      - use: events("any", old, new)

  - name: classic-preview
    description: The classic editor's preview, which rewrites the author's own draft.
    match: {method: POST, path: /wp-admin/post.php, field: {wp-preview: dopreview}}
    before: {id: id_in("post_ID"), old: 'was("any", id)'}
    when: redirected("preview") != nil && redirected("preview_id") == nil
    key: "post/{{ id }}"
    emit:
      - use: 'events_if_changed("any", old, try(reread(id, old), same(old, {title: request.form("post_title"), status: "draft"})))'

  - name: classic-autosave
    description: The classic editor's autosave, which rides on the heartbeat.
    match: {method: POST, path: /wp-admin/admin-ajax.php, field: {action: heartbeat, "data[wp_autosave][post_id]": "*"}}
    before: {id: 'id_in("data[wp_autosave][post_id]")', old: 'was("any", id)'}
    after:
      # The reply is the same for a draft and for a revision, so only a first autosave is sure without a look-up.
      told: >-
        old.status == "auto-draft" ? same(old, {title: request.form("data[wp_autosave][post_title]"), status: "draft"}) : old
    when: response.status == 200 && response.json("wp_autosave.success") == true
    key: "post/{{ id }}"
    emit:
      - use: events_if_changed("any", old, try(reread(id, old), told))

  - name: quick-draft
    description: The dashboard's Quick Draft box.
    match: {method: POST, path: /wp-admin/post.php, field: {action: post-quickdraft-save}}
    before: {id: id_in("post_ID"), old: 'merge({status: "auto-draft"}, was("any", id))'}
    when: response.status == 200 && response.html("#quick-press") != nil && response.html(".error") == nil
    key: "post/{{ id }}"
    emit:
      - use: 'events("any", old, try(reread(id, old), {id: id, title: request.form("post_title"), status: "draft"}))'

  - name: quick-edit
    description: Quick Edit in a list of posts.
    match: {method: POST, path: /wp-admin/admin-ajax.php, field: {action: inline-save}}
    before: {id: id_in("post_ID"), old: 'was("any", id)'}
    after:
      status: said('<tr id="post-[0-9]+" class="[^"]*? status-([^ "]+)')
      told: {id: "{{ id }}", type: '{{ request.form("post_type") }}', title: '{{ request.form("post_title") }}', status: "{{ status }}"}
      new: outcome(status != nil, reread(id, old), told)
    when: status != nil || died && changed(old, new)
    unknown: response.status in [502, 504]
    key: "post/{{ id }}"
    emit:
      - use: events("any", old, new)

  - name: revision-restored
    description: Restoring a revision. Only the reply names the post.
    match: {path: /wp-admin/revision.php, field: {action: restore}}
    after: {id: number(redirected("post")), old: 'remembered(id) ?? {id: id}'}
    when: redirected("message") == "5"
    emit:
      - use: events("any", old, try(reread(id, old), pick(old, ["id", "type", "status"])))

  - name: post-link
    description: The Trash, Restore and Delete links of posts and files.
    match: {path: /wp-admin/post.php, field: {action: [trash, untrash, delete]}}
    before: {id: 'number(request.query("post") ?? request.form("post_ID"))', old: 'undone(action, was("any", id))'}
    after:
      kind: 'response.location.path endsWith "/upload.php" ? "attachment" : response.location.query("post_type")'
    when: count_of(action) > 0 || died
    key: "post/{{ id }}"
    emit:
      - use: >-
          events_if_changed("any", merge({type: died ? nil : kind}, old),
          outcome(!died, reread(id, old), effect(action, merge({type: kind}, old))))

  - name: post-ajax
    description: Deleting a file in the media grid, and its kin for posts.
    match: {method: POST, path: /wp-admin/admin-ajax.php, field: {action: [delete-post, delete-page, trash-post, untrash-post]}}
    before:
      id: id_in("id")
      verb: split(action, "-")[0]
      old: 'merge({type: action == "delete-post" ? "attachment" : nil}, undone(verb, was("any", id)))'
    when: said('^\\s*1$') != nil || died
    emit:
      - use: events_if_changed("any", old, outcome(!died, reread(id, old), effect(verb, old)))

  - name: posts-bulk
    description: Bulk actions on posts and files, Bulk Edit and Empty Trash.
    match:
      - {path: &lists [/wp-admin/edit.php, /wp-admin/upload.php], field: {action: [trash, untrash, delete]}, if: &listed list_type != nil}
      - {path: *lists, field: {action: edit, bulk_edit: "*"}, if: *listed}
      - {path: *lists, field: {delete_all: "*"}, if: *listed}
      - {path: *lists, field: {delete_all2: "*"}, if: *listed}
    before:
      route: route_of(list_type)
      verb: 'emptying ? "delete" : action'
      ids: >-
        !signed_in ? [] : emptying ? fetch_ids(route, request.field("post_status") ?? "trash").items :
        request.field("media") != nil ? ids_in(request.field("media")) : chosen("post")
      # Plugins hide posts from listings, such as those in other languages.
      hidden: try(!exists(stored_among(route, ids, item)), false)
      old: 'merge({type: list_type}, undone(verb, prior(route, item, hidden ? nil : stored_among(route, ids, item))))'
    each: ids
    after:
      # The redirect counts the posts that were written. Its `ids` includes those that were locked.
      complete: count_of(verb) == len(ids)
      new: 'hidden && !complete ? old : outcome(complete, hidden ? stored("any", item) : stored_among(route, ids, item), effect(verb, old))'
    when: count_of(verb) > 0 || died
    emit:
      - {if: 'verb == "edit" && complete || changed(old, new)', use: "events(route, old, new)"}

  - name: upload
    description: Uploads from the media library and the editors.
    match:
      - {method: POST, path: /wp-admin/async-upload.php}
      - {method: POST, path: /wp-admin/admin-ajax.php, field: {action: upload-attachment}}
    after:
      id: number(response.header("X-WP-Upload-Attachment-ID") ?? said('^\\s*([0-9]+)$'))
      sent: try(response.json("data"))
      told: {id: "{{ id }}", title: "{{ sent.title }}", url: "{{ sent.url }}", mime_type: "{{ sent.mime }}"}
    when: id > 0
    emit:
      - use: 'events("media", absent, sent.id == id ? told : try(stored("media", id), told))'

  - name: upload-form
    description: The browser uploader, whose reply names no file.
    match: {method: POST, path: /wp-admin/media-new.php, field: {html-upload: "*"}}
    when: response.status == 302 && response.location.path endsWith "/upload.php" && request.file("async-upload") != nil
    emit:
      - use: events("media", absent, newest("media")[0])

  - name: comment-posted
    description: A comment from the site's own form.
    match: {method: POST, path: /wp-comments-post.php}
    after:
      id: number(capture(response.location.fragment, "comment-([0-9]+)$"))
      told:
        id: "{{ id }}"
        status: '{{ number(redirected("unapproved")) == id ? "hold" : nil }}'
        post_id: '{{ id_in("comment_post_ID") }}'
    when: response.status == 302 && id > 0
    unknown: response.status in [302, 500, 502, 504]
    emit:
      # No actor: anyone can comment, with any cookie.
      - use: events_by(nil, "comments", absent, try(stored("comments", id), told))

  - name: comment-reply
    description: A reply from the admin screens, which may approve its parent.
    match: {method: POST, path: /wp-admin/admin-ajax.php, field: {action: replyto-comment}}
    after: {id: 'number(ajax("//comment/@id"))', parent: 'number(ajax("//supplemental/parent_approved"))'}
    when: id > 0
    emit:
      - if: parent > 0
        use: 'events("comments", {status: "hold"}, try(stored("comments", parent), {id: parent, status: "approved"}))'
      - use: 'events("comments", absent, try(stored("comments", id), {id: id, post_id: id_in("comment_post_ID")}))'

  - name: comment-moderated
    description: The Approve, Spam and Trash links in a list of comments.
    match: {method: POST, path: /wp-admin/admin-ajax.php, field: {action: [dim-comment, delete-comment]}}
    before:
      id: id_in("id")
      old: undone(find(["untrash", "unspam"], request.form(#) == "1") ?? "", was("comments", id))
    after: {status: ajax("//supplemental/status")}
    when: status != nil
    key: "comment/{{ id }}"
    emit:
      - use: 'events("comments", old, status == "" ? absent : merge(old, {status: {"1": "approved", "0": "hold"}[status] ?? status}))'

  - name: comment-link
    description: The same links without JavaScript, and those in moderation e-mails.
    match:
      path: /wp-admin/comment.php
      field: {action: [approvecomment, unapprovecomment, spamcomment, unspamcomment, trashcomment, untrashcomment, deletecomment]}
    before: {id: id_in("c"), verb: 'trimSuffix(action, "comment")', old: 'undone(verb, was("comments", id))'}
    when: count_of(verb) > 0 || died
    key: "comment/{{ id }}"
    emit:
      - use: events("comments", old, outcome(!died, stored("comments", id), effect(verb, old)))

  - name: comment-edited
    description: Editing a comment, which may change its status.
    enabled: credentials
    match:
      - {method: POST, path: /wp-admin/comment.php, field: {action: editedcomment}}
      - {method: POST, path: /wp-admin/admin-ajax.php, field: {action: edit-comment}}
    before: {id: id_in("comment_ID"), old: 'signed_in ? stored("comments", id) : nil'}
    when: response.status == 302 && response.location.fragment == "comment-" + string(id) || ajax("//edit_comment/@id") != nil
    key: "comment/{{ id }}"
    emit:
      - use: events("comments", old, stored("comments", id))

  - name: comments-bulk
    description: Bulk actions on comments, Empty Spam and Empty Trash.
    match:
      - {path: /wp-admin/edit-comments.php, field: {action: [approve, unapprove, spam, unspam, trash, untrash, delete]}}
      - {path: /wp-admin/edit-comments.php, field: {delete_all: "*"}}
      - {path: /wp-admin/edit-comments.php, field: {delete_all2: "*"}}
    before:
      verb: 'emptying ? "delete" : action'
      ids: '!signed_in ? [] : emptying ? fetch_ids("comments", request.field("comment_status")).items : chosen("delete_comments")'
      old: undone(verb, prior("comments", item, stored_among("comments", ids, item)))
    each: ids
    when: count_of(verb) > 0 || died
    emit:
      - use: events("comments", old, outcome(count_of(verb) == len(ids), stored_among("comments", ids, item), effect(verb, old)))

  - name: user-added
    description: Users > Add New.
    match: {method: POST, path: /wp-admin/user-new.php, field: {action: createuser}}
    after: {id: number(redirected("id"))}
    when: redirected("update") == "add"
    emit:
      - use: 'events("users", absent, try(id > 0 ? stored("users", id) : user_named(login_name), {id: id > 0 ? id : nil, username: login_name}))'

  - name: user-registered
    description: A visitor's own registration.
    match: {method: POST, path: /wp-login.php, field: {action: register, user_login: "*"}}
    when: >-
      redirected("checkemail") == "registered" ||
      response.status == 302 && response.header("Location") == request.form("redirect_to") &&
      none(["/wp-login.php", params.login_path], {response.location.path endsWith #})
    unknown: false
    emit:
      - use: 'events_by(nil, "users", absent, try(user_named(login_name), {username: login_name}))'

  - name: user-edited
    description: Edit User, and one's own profile.
    match: {method: POST, path: [/wp-admin/user-edit.php, /wp-admin/profile.php], field: {action: update}}
    before: {id: id_in("user_id"), old: 'was("users", id)'}
    after: {saved: redirected("updated") == "1", new: 'outcome(saved, stored("users", id), {id: id})'}
    when: saved || died && changed(old, new)
    unknown: response.status in [502, 504]
    key: "user/{{ id }}"
    emit:
      - use: events("users", old, new)

  - name: password-reset
    description: A new password, set through the link in an e-mail.
    match: {method: POST, path: /wp-login.php, field: {action: [resetpass, rp], pass1: "*"}}
    after: {name: 'capture(request.cookie("wp-resetpass-*"), "^([^:]+):")'}
    when: response.status == 200 && response.clears("wp-resetpass-*")
    unknown: false
    emit:
      - use: 'events_by(name, "users", {}, try(user_named(name), {username: name}))'

  - name: users-bulk
    description: Deleting users and changing their roles.
    match:
      - {path: /wp-admin/users.php, field: {action: dodelete}}
      - {path: /wp-admin/users.php, field: {changeit: "*"}}
    before:
      ids: 'signed_in ? ids_in(request.field("users")) : []'
      old: prior("users", item, stored_among("users", ids, item))
    each: ids
    after:
      told: 'redirected("update") == "del" ? absent : same(old, {roles: [request.field("new_role")]})'
    when: redirected("update") in ["del", "promote", "err_admin_del", "err_admin_role"]
    emit:
      - use: events_if_changed("users", old, outcome(redirected("update") in ["del", "promote"], stored_among("users", ids, item), told))

  - name: category-added
    description: Posts > Categories > Add New.
    match: {method: POST, path: /wp-admin/admin-ajax.php, field: {action: add-tag, taxonomy: category}}
    after: {id: 'number(ajax("//term/supplemental/term_id"))'}
    when: id > 0
    emit:
      - use: 'events("categories", absent, try(stored("categories", id), {id: id, title: ajax("//term/supplemental/name")}))'

  - name: categories-added
    description: New categories from the classic editor's box, or without JavaScript. The reply does not name them all.
    match:
      - {method: POST, path: /wp-admin/admin-ajax.php, field: {action: add-category}}
      - {method: POST, path: /wp-admin/edit-tags.php, field: {action: add-tag, taxonomy: category}}
    before: {highest: 'signed_in ? newest("categories")[0].id : nil'}
    after:
      id: number(ajax("//category/@id"))
      single: 'id > 0 && id_in("newcategory_parent") < 1 && not (request.form("newcategory") contains ",")'
    when: id > 0 || redirected("message") == "1"
    each: 'outcome(single, reverse(filter(newest("categories"), .id > highest)), [{id: id, title: trim(request.form("newcategory"))}])'
    emit:
      - use: events("categories", absent, item)

  - name: category-edited
    description: Editing a category, in full or with Quick Edit.
    match:
      - {method: POST, path: /wp-admin/edit-tags.php, field: {action: editedtag, taxonomy: category}}
      - {method: POST, path: /wp-admin/admin-ajax.php, field: {action: inline-save-tax, taxonomy: category}}
    before: {id: 'id_in(action == "editedtag" ? "tag_ID" : "tax_ID")', old: 'was("categories", id)'}
    when: redirected("message") == "3" || action == "inline-save-tax" && said('<tr id="tag-') != nil
    key: "category/{{ id }}"
    emit:
      - use: 'events("categories", old, try(stored("categories", id), {id: id, title: request.form("name")}))'

  - name: categories-deleted
    description: Deleting categories, one or many.
    match:
      - {method: POST, path: /wp-admin/admin-ajax.php, field: {action: delete-tag, taxonomy: category}}
      - {path: /wp-admin/edit-tags.php, field: {action: delete, taxonomy: category}}
    before:
      ids: 'signed_in ? ids_in(request.field("delete_tags") ?? request.field("tag_ID")) : []'
      old: prior("categories", item, stored_among("categories", ids, item))
    each: ids
    when: redirected("message") in ["2", "6"] || action == "delete-tag" && said('^\\s*1$') != nil
    emit:
      - use: events_if_changed("categories", old, try(stored_among("categories", ids, item), absent))

  - name: xmlrpc
    description: Writes through XML-RPC, also inside system.multicall.
    match: {method: POST, path: /xmlrpc.php, if: "any(rpc_calls, .route != nil)"}
    each: rpc_calls
    before: {old: "item.id == nil ? absent : prior(item.route, item.id, stored(item.route, item.id))"}
    after:
      ids: "map(rpc_calls, rpc_id(#, rpc_result(#index)))"
      targets: 'map(rpc_calls, ids[#index] == nil ? nil : (holds_posts(.route) ? "posts" : .route) + string(ids[#index]))'
      new: try(stored(item.route, ids[index]), rpc_told(item, ids[index], old))
    when: response.status == 200 && response.xmlrpc().fault == nil
    emit:
      - {if: "is_last(targets, index)", use: "events_by(item.user, item.route, old, new)"}

  - name: login
    description: A login.
    match: &login {method: POST, path: /wp-login.php, field: {log: "*", pwd: "*"}}
    when: cookie_user(response) != nil
    unknown: false
    emit:
      - type: auth.login
        data: {username: "{{ cookie_user(response) }}", actor: "{{ cookie_user(response) }}"}

  - name: login-failed
    description: A wrong name or password at the login form.
    match: *login
    when: 'response.status == 200 && cookie_user(response) == nil && response.html("#login_error ~ #loginform") != nil'
    unknown: false
    limit: "{{ params.failed_logins }}"
    emit:
      - type: auth.login_failed
        data: {username: '{{ capture(request.form("log"), "(?s)^.{0,100}") }}'}

  - name: logout
    description: A logout.
    match: {path: /wp-login.php, field: {action: logout, _wpnonce: "*"}, if: cookie_user(request) != nil}
    before:
      # WordPress answers alike whether or not the cookie is genuine, so ask it first.
      session:
        get: "{{ params.core_dir }}/wp-admin/admin-ajax.php?action=rest-nonce"
        headers: {Cookie: '{{ request.header("Cookie") }}'}
        missing: reply.status == 400
    when: response.status == 302 && response.clears("wordpress_logged_in_*") && try(session.found, true)
    unknown: false
    emit:
      - type: auth.logout
        data: {username: "{{ actor }}", actor: "{{ actor }}"}

  - name: poll-posts
    description: Finds edits and purges made by cron, command-line tools and SQL.
    enabled: credentials
    poll:
      sources: params.post_types
      get: "/index.php?rest_route=/wp/v2/{{ route_of(source) }}&context=edit&_fields={{ post_fields }}\
        &per_page={{ params.page_size }}&status=any,trash&orderby=id&order=asc&page={{ page }}&modified_after={{ since }}"
      missing: &no_page reply.json("code") in ["rest_no_route", "rest_post_invalid_page_number"]
      items: reply.json()
      next: page < number(reply.header("X-WP-TotalPages"))
      # A scheduled post is "modified" at its future date, and an edit in the mark's own second would be missed.
      mark: sort([item.modified_gmt, (now() - duration("1m")).UTC().Format("2006-01-02T15:04:05")])[0] + "Z"
      state: "{{ post(item) }}"
      if: changed(old, new)
      gone: whole(old) && old.type in params.post_types && fetch(route_of(old.type), old.id).missing
    key: "post/{{ item.id }}"
    emit:
      - use: post_events(nil, old, new)

  - name: poll-published
    description: Finds scheduled posts as they go live, which leaves their modified date alone.
    enabled: credentials
    poll:
      sources: params.post_types
      get: "/index.php?rest_route=/wp/v2/{{ route_of(source) }}&context=edit&_fields={{ post_fields }}\
        &per_page={{ min(params.page_size, 20) }}"
      missing: *no_page
      items: reply.json()
      state: "{{ post(item) }}"
      if: old.status == "future"
    key: "post/{{ item.id }}"
    emit:
      - use: post_events(nil, old, new)
