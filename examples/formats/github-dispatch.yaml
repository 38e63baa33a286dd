# Starts one GitHub Actions run for each burst of edits. The workflow has:
#
#   on:
#     repository_dispatch: {types: [content-changed]}

upstream: http://127.0.0.1:8081
presets: [wordpress]

webhooks:
  - name: rebuild
    url: https://api.github.com/repos/OWNER/REPO/dispatches
    headers:
      Authorization: Bearer ${GITHUB_TOKEN}   # needs write access to the repository's contents
      Accept: application/vnd.github+json
    events: [content.*]
    filter: '"publish" in [data.status, data.previous_status]'   # drafts change nothing on the site
    debounce: {wait: 30s, max_wait: 5m}
    body:
      event_type: content-changed
      client_payload: {event: "{{ id }}", type: "{{ type }}", id: "{{ data.id }}", title: "{{ data.title }}"}
