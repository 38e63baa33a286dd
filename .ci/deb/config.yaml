# Every key is described in /usr/share/doc/sidehook/docs/settings.md.
# Changes apply when you save. Secrets for ${NAME} go in /etc/sidehook/env.

listen: 127.0.0.1:8080            # send the site's traffic here
upstream: http://127.0.0.1:8081   # the CMS
data_dir: /var/lib/sidehook       # the only directory that the service can write

# presets: [wordpress]
# lookup: {username: sidehook, password: "${WP_APP_PASSWORD}"}

# webhooks:
#   - name: deploy
#     url: https://ci.example.com/hook
#     events: [content.published]
