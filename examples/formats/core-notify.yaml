# A JSON API of subscribers and campaigns, for a receiver that was written for
# core-notify. The routes are made up: change them to your application's.

upstream: http://127.0.0.1:8081

presets:
  - name: rest
    params: {path: "/api/subscribers/{id}"}

rules:
  - name: campaign-sent
    match: {method: POST, path: "/api/campaigns/{id}/send"}
    emit: [{type: campaign.sent, key: "campaign/{{ path.id }}", data: {campaign_id: "{{ numeric(path.id) }}"}}]
  - name: clicked
    match: {method: GET, path: "/click/{campaign}/{subscriber}"}
    when: response.status == 302
    limit: 600/1m   # any visitor can send one
    emit:
      - type: notification.clicked
        data: {campaign_id: "{{ numeric(path.campaign) }}", subscriber_id: "{{ numeric(path.subscriber) }}"}

# These happen in a queue worker, which posts them: sidehook emit campaign.completed campaign_id:=7
event_types:
  - {type: campaign.completed, description: Every notification of a campaign has been tried.}
  - {type: notification.delivered, description: A notification reached a subscriber.}
  - {type: notification.failed, description: A notification could not be delivered.}

webhooks:
  - name: core-notify
    url: ${WEBHOOK_URL}
    secret: ${WEBHOOK_SECRET}
    format: core-notify
    params: {application: My Site}
    events: [item.subscribers.*, campaign.*, notification.*]
    rename: {item.subscribers.*: subscriber.*}
