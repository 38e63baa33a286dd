# WordPress behind sidehook, on http://localhost:8080.
#
#   DB_PASSWORD=choose-one docker compose up --build

services:
  sidehook:
    build: {context: ../../.., dockerfile: examples/deploy/Dockerfile}
    ports:
      - "127.0.0.1:8080:8080" # the site; drop the address to make it public
      - "127.0.0.1:8090:8090" # dashboard and API
    environment:
      WP_APP_PASSWORD: ${WP_APP_PASSWORD:-}
    volumes:
      - ./sidehook:/etc/sidehook:ro # the directory, so that edits are noticed
      - outbox:/var/lib/sidehook
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 45s
    restart: unless-stopped
    depends_on: [wordpress]

  # It publishes no port: a write that went around sidehook would wait for a poll.
  wordpress:
    image: wordpress:6-apache
    environment:
      WORDPRESS_DB_HOST: db
      WORDPRESS_DB_NAME: wordpress
      WORDPRESS_DB_USER: wordpress
      WORDPRESS_DB_PASSWORD: ${DB_PASSWORD:?choose a database password}
      # Allows application passwords without HTTPS. Remove it on a public site.
      WP_ENVIRONMENT_TYPE: local
    volumes:
      - wordpress:/var/www/html
    restart: unless-stopped
    depends_on: [db]

  db:
    image: mariadb:11
    environment:
      MARIADB_DATABASE: wordpress
      MARIADB_USER: wordpress
      MARIADB_PASSWORD: ${DB_PASSWORD:?choose a database password}
      MARIADB_RANDOM_ROOT_PASSWORD: "1"
    volumes:
      - db:/var/lib/mysql
    restart: unless-stopped

volumes:
  outbox:
  wordpress:
  db:
