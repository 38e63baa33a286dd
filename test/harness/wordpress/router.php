<?php
// Does a web server's job for PHP's built-in one, and keeps an access log.

$credentials = isset($_SERVER['PHP_AUTH_USER']) ? $_SERVER['PHP_AUTH_USER'] : '-';
file_put_contents(__DIR__ . '/access.log', "$credentials $_SERVER[REQUEST_METHOD] $_SERVER[REQUEST_URI]\n", FILE_APPEND | LOCK_EX);

$base = (string) parse_url(file_get_contents(__DIR__ . '/url'), PHP_URL_PATH);
$path = preg_replace('#/+#', '/', rawurldecode(explode('?', $_SERVER['REQUEST_URI'])[0]));
if (!str_starts_with("$path/", "$base/")) {
	http_response_code(404);
	exit('Not found');
}
// The site is made of symlinks, so WordPress would take the package for its home.
// wp-cron.php, which loads nothing if it finds ABSPATH set, is a copy instead.
if (!str_ends_with($path, '/wp-cron.php')) {
	define('ABSPATH', __DIR__ . '/www/');
}
if (file_exists(__DIR__ . '/www' . preg_replace('#\.php/.*#', '.php', $path))) {
	return false;
}

// What WordPress's rewrite rules do: everything else goes to index.php.
$_SERVER['SCRIPT_NAME'] = $_SERVER['PHP_SELF'] = "$base/index.php";
$_SERVER['SCRIPT_FILENAME'] = ABSPATH . 'index.php';
unset($_SERVER['PATH_INFO'], $base, $path, $credentials);
require ABSPATH . 'index.php';
