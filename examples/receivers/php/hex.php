<?php
// Receives the formats that sign the raw body in hex: newmeta, modulacms,
// core-notify and goldstandard.
//
//   WEBHOOK_FORMAT=newmeta WEBHOOK_SECRET=... php -S 127.0.0.1:9000 hex.php

$format = getenv('WEBHOOK_FORMAT');
[$header, $prefix] = match ($format) {
    'newmeta' => ['HTTP_X_WEBHOOK_SIGNATURE', ''],
    'modulacms' => ['HTTP_X_MODULACMS_SIGNATURE', ''],
    'core-notify' => ['HTTP_X_SIGNATURE', ''],
    'goldstandard' => ['HTTP_X_GOLDSTANDARD_SIGNATURE', 'sha256='],
};

// The key is the secret as typed, even if it starts with whsec_.
$secret = (string) getenv('WEBHOOK_SECRET');
$body = file_get_contents('php://input');
if ($secret === '' || !hash_equals($prefix . hash_hmac('sha256', $body, $secret), $_SERVER[$header] ?? '')) {
    http_response_code(401);
    exit;
}

$json = json_decode($body, true, flags: JSON_THROW_ON_ERROR);
[$type, $data] = match ($format) {
    'newmeta' => [$_SERVER['HTTP_X_WEBHOOK_EVENT'], $json],
    'goldstandard' => [$json['type'], $json['data']],
    default => [$json['event'], $json['data']],
};
error_log($type . ' ' . json_encode($data, JSON_UNESCAPED_UNICODE));
http_response_code(204);
