# WordPress, for a receiver that was written for SonicJS.

upstream: http://127.0.0.1:8081
presets: [wordpress]
lookup: {username: sidehook, password: "${WP_APP_PASSWORD}"}

webhooks:
  - &receiver
    name: sonicjs
    url: ${WEBHOOK_URL}
    secret: ${WEBHOOK_SECRET}
    format: sonicjs
    events: [content.created, content.updated, content.published, user.created]

  # An editor's change of status also arrives as workflow.transition.
  - <<: *receiver
    name: sonicjs-workflow
    events: [content.updated, content.trashed, content.restored]
    filter: data.previous_status != nil
    rename: {content.*: workflow.transition}
    data:
      content_id: "{{ data.id }}"
      from_state: "{{ data.previous_status }}"
      to_state: "{{ data.status }}"
