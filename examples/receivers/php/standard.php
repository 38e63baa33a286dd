<?php
// Receives the standard and cloudevents formats.
//
//   WEBHOOK_SECRET=whsec_... php -S 127.0.0.1:9000 standard.php

function verified(string $secret, string $body): bool
{
    $id = $_SERVER['HTTP_WEBHOOK_ID'] ?? '';
    $timestamp = $_SERVER['HTTP_WEBHOOK_TIMESTAMP'] ?? '';
    $key = base64_decode(preg_replace('/^whsec_/', '', $secret), true);
    if (!$key || abs(time() - (int) $timestamp) > 300) {
        return false;
    }
    $expected = 'v1,' . base64_encode(hash_hmac('sha256', "$id.$timestamp.$body", $key, true));
    // While a secret is being rotated there are two signatures.
    foreach (explode(' ', $_SERVER['HTTP_WEBHOOK_SIGNATURE'] ?? '') as $signature) {
        if (hash_equals($expected, $signature)) {
            return true;
        }
    }
    return false;
}

$body = file_get_contents('php://input');
if (!verified((string) getenv('WEBHOOK_SECRET'), $body)) {
    http_response_code(401);
    exit;
}

$event = json_decode($body, true, flags: JSON_THROW_ON_ERROR);
// An event can arrive twice: skip it if you have handled $event['id'].
error_log($event['type'] . ' ' . json_encode($event['data'], JSON_UNESCAPED_UNICODE));
http_response_code(204);
