# yaml-language-server: $schema=docs/config.schema.json
#
# Every key but `upstream` is optional; docs/settings.md lists them all.
# `sidehook init` writes a file like this for your own site.

listen: 127.0.0.1:8080            # send the site's traffic here
upstream: http://127.0.0.1:8081   # the CMS
data_dir: ./data

admin:
  listen: 127.0.0.1:8090          # manual events, API, dashboard and metrics

presets: [wordpress]              # or mediawiki, dokuwiki, rest

# With an application password the preset can also tell what changed, and finds
# scheduled posts and SQL edits.
# lookup: {username: sidehook, password: "${WP_APP_PASSWORD}"}

webhooks:
  - name: local                   # `sidehook listen` prints what arrives here
    url: http://127.0.0.1:9000/
    events: ["*"]
    # secret: ${WEBHOOK_SECRET}   # if left out, `sidehook webhooks secret local` shows a generated one

# Only the local receiver above needs this. Without it, webhooks must use HTTPS
# and a public address.
delivery:
  allow_http: true
  allow_networks: [127.0.0.1/32]
