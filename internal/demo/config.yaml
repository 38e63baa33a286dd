listen: 127.0.0.1:0
upstream: $CMS
admin: {listen: "127.0.0.1:0", token: $TOKEN}
log: {level: warn}

presets:
  - name: rest   # item.TABLE.created, .updated and .deleted
    params:
      path: /api/backend/item
      table: request.query("table")
      id: request.query("id")
      read: "/api/backend/item?table={{ table }}&id={{ id }}"

rules:
  - name: login
    match: {method: POST, path: /api/login}
    when: response.cookie("demo_session") != nil
    emit:
      - type: auth.login
        data: {username: '{{ request.form("username") }}'}

  - name: upload
    match: {method: POST, path: /api/media}
    emit:
      - type: media.uploaded
        key: 'media/{{ response.json("id") }}'
        data: {id: '{{ response.json("id") }}', title: '{{ request.file("file").name }}', size: '{{ request.file("file").size }}'}

event_types:
  - {type: deployment.completed, description: A new version of the site went live.}

# The receiver is on this machine, which webhooks may not reach by default.
delivery: {allow_http: true, allow_networks: [127.0.0.1/32]}
webhooks:
  - name: terminal
    url: $RECEIVER/webhook
    secret: $SECRET
    events: ["*"]
