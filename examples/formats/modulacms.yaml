# WordPress, for a receiver that was written for ModulaCMS. That has a second
# tree of content under admin., for which pages stand in here.

upstream: http://127.0.0.1:8081
lookup: {username: sidehook, password: "${WP_APP_PASSWORD}"}

presets:
  - name: wordpress
    rules:
      - name: revision-saved
        match: {method: POST, path: "/wp-json/wp/v2/posts/{id}/autosaves"}
        # Without a parent, the autosave rewrote the draft itself.
        when: response.status == 200 && response.json("parent") > 0
        key: "post/{{ path.id }}"
        emit:
          - type: version.created
            data: {id: '{{ response.json("id") }}', content_id: '{{ response.json("parent") }}'}

# From a translation plugin or a script: sidehook emit locale.published id:=7 locale=de
event_types:
  - {type: locale.published, description: A translation went live.}

webhooks:
  - &receiver
    name: modulacms
    url: ${WEBHOOK_URL}
    secret: ${WEBHOOK_SECRET}
    format: modulacms
    events: [content.published, content.unpublished, content.updated, content.scheduled, content.deleted,
             locale.published, version.created]
    filter: data.type != "page"

  - <<: *receiver
    name: modulacms-admin
    events: [content.published, content.unpublished, content.updated, content.deleted]
    filter: data.type == "page"
    rename: {content.*: admin.content.*}
