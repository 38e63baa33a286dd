# A JSON API with one endpoint for all items, for a receiver that was written for
# newmeta. /api/backend/item and /api/form/submit are newmeta's own routes. The
# other routes and the field names are made up: change them to your CMS's.

upstream: http://127.0.0.1:8081

presets:
  # item.TABLE.created, .updated and .deleted, the last with the record as it was
  - name: rest
    params:
      path: /api/backend/item
      table: request.query("table") ?? request.json("table")
      id: request.query("id") ?? request.json("id")
      read: "/api/backend/item?table={{ table }}&id={{ id }}"

rules:
  - name: page-published
    match: {method: POST, path: "/api/backend/page/{id}/publish"}
    emit: [{type: page.published, key: "page/{{ path.id }}", data: {id: "{{ numeric(path.id) }}"}}]
  - name: draft-discarded
    match: {method: DELETE, path: "/api/backend/page/{id}/draft"}
    emit: [{type: page.draft_discarded, key: "page/{{ path.id }}", data: {id: "{{ numeric(path.id) }}"}}]

  - name: media-uploaded
    match: {method: POST, path: /api/backend/media}
    emit: [{type: media.uploaded, data: {id: '{{ response.json("id") }}', title: '{{ response.json("title") }}'}}]
  - name: media-deleted
    match: {method: DELETE, path: "/api/backend/media/{id}"}
    emit: [{type: media.deleted, data: {id: "{{ numeric(path.id) }}"}}]

  - name: login-or-logout
    match: {method: POST, path: "/api/auth/{action:login|logout}"}
    emit:
      - {if: path.action == "login", type: auth.login, data: &user {username: '{{ response.json("username") }}'}}
      - {if: path.action == "logout", type: auth.logout, data: *user}
  - name: registered
    match: {method: POST, path: /api/auth/register}
    emit: [{type: user.registered, data: *user}]

  - name: order
    match: {method: POST, path: /api/shop/order}
    emit: [{type: order.created, data: {id: '{{ response.json("id") }}'}}]
  - name: form
    match: {method: POST, path: /api/form/submit}
    limit: 60/1m   # any visitor can send one
    emit: [{type: form.submitted, data: {id: '{{ response.json("id") }}', form: '{{ request.json("form") }}'}}]
  - name: newsletter
    match: {method: POST, path: /api/newsletter/subscribe}
    limit: 60/1m
    emit: [{type: emailmarketing.subscribed, data: {id: '{{ response.json("id") }}'}}]

# From the deploy script: sidehook emit deployment.completed version=1.4.0
event_types:
  - {type: deployment.completed, description: A new version of the site is live.}

webhooks:
  - name: newmeta
    url: ${WEBHOOK_URL}
    secret: ${WEBHOOK_SECRET}
    format: newmeta
    filter: origin != "notice"
