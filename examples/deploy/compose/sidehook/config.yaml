upstream: http://wordpress:80
public_url: http://localhost:8080
presets: [wordpress]

# Once WordPress is installed, give an administrator an application password
# (Users > Profile), restart with WP_APP_PASSWORD set, and add:
# lookup: {username: admin, password: "${WP_APP_PASSWORD}"}
