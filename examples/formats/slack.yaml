# Tells a Slack channel of new posts, and of trouble with other webhooks.

upstream: http://127.0.0.1:8081
presets: [wordpress]

webhooks:
  - name: slack
    url: ${SLACK_WEBHOOK_URL}
    events: [content.published, sidehook.webhook.*, sidehook.delivery.failed]
    rate_limit: 1/s
    body:
      text: "{{ type }}"
      blocks:
        - type: section
          text:
            type: plain_text   # as mrkdwn, a title such as <!channel> would call everyone
            text: >-
              {{ origin == "notice" ? type : "Published" }}: {{ data.title ?? data.webhook }} {{ data.url ?? data.reason }}
