<?php
// Prints what PHP made of the request, in the notation of dump in php_test.go.
function dump($value): string {
    if (!is_array($value)) {
        return rawurlencode($value);
    }
    $items = [];
    foreach ($value as $key => $item) {
        $items[] = rawurlencode($key) . ':' . dump($item);
    }
    return '{' . implode(',', $items) . '}';
}

$files = [];
foreach ($_FILES as $field => $file) {
    if ($file['error'] === UPLOAD_ERR_OK) {
        $files[] = "$field $file[name] $file[type] $file[size]";
    }
}
echo json_encode([
    'get' => dump($_GET),
    'post' => dump($_POST),
    'request' => dump($_REQUEST),
    'cookie' => dump($_COOKIE),
    'files' => implode("\n", $files),
]);
