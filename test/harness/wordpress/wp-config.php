<?php
define('DB_NAME', 'wordpress');
define('DB_USER', 'wordpress');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:' . dirname(__DIR__) . '/db.sock');
define('DB_CHARSET', 'utf8mb4');
$table_prefix = 'wp_';

define('WP_HOME', file_get_contents(dirname(__DIR__) . '/url'));
define('WP_SITEURL', WP_HOME);
define('WP_ENVIRONMENT_TYPE', 'local'); // application passwords without HTTPS
define('DISABLE_WP_CRON', true);

// No request leaves WordPress: no update checks, no pings, no calls to itself.
$GLOBALS['wp_filter']['pre_http_request'][10][] = [
	'function' => fn() => new WP_Error('offline', 'This site makes no requests.'),
	'accepted_args' => 0,
];

if (PHP_SAPI !== 'cli') {
	ini_set('zlib.output_compression', '1');
}

require_once ABSPATH . 'wp-settings.php';
