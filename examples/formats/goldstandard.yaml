# WordPress, for a receiver that was written for XOOPS Gold Standard.

upstream: http://127.0.0.1:8081
presets: [wordpress]
lookup: {username: sidehook, password: "${WP_APP_PASSWORD}"}

# WordPress has nothing like these, so post them: sidehook emit user.subscribed id:=7
event_types:
  - {type: category.reordered, description: The categories were put in a new order.}
  - {type: user.subscribed, description: A reader subscribed.}
  - {type: user.unsubscribed, description: A reader unsubscribed.}

webhooks:
  - &receiver
    name: goldstandard
    url: ${WEBHOOK_URL}
    secret: ${WEBHOOK_SECRET}
    format: goldstandard
    params: {site_url: "https://www.example.com"}
    events: [content.created, content.published, content.updated, content.trashed, content.deleted,
             category.*, comment.*, user.subscribed, user.unsubscribed]
    rename:
      content.*: article.*
      content.trashed: article.archived

  # An update that makes a post sticky also arrives as article.featured.
  - <<: *receiver
    name: goldstandard-featured
    events: [content.updated]
    filter: data.changes.sticky.new == true
    rename: {content.updated: article.featured}
    data:
      id: "{{ data.id }}"
      title: "{{ data.title }}"
      previous_status: "{{ data.previous_status ?? data.status }}"
