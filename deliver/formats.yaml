# The built-in formats. A `formats:` list in the config file has the same shape.

- name: standard
  body:
    id: "{{ id }}"
    type: "{{ type }}"
    timestamp: "{{ timestamp }}"
    data: "{{ data }}"
  batch_content_type: application/json

- name: cloudevents
  params: {source: ""}
  content_type: application/cloudevents+json
  batch_content_type: application/cloudevents-batch+json
  omit_null: true
  body:
    specversion: "1.0"
    id: "{{ id }}"
    source: '{{ params.source != "" ? params.source : trimSuffix("/sidehook/" + urlescape(site), "/") }}'
    type: "{{ type }}"
    subject: '{{ key != "" ? key : nil }}'
    time: "{{ timestamp }}"
    datacontenttype: application/json
    data: "{{ data }}"

- name: newmeta
  body: "{{ data }}"
  headers:
    User-Agent: newmeta-CMS/3.0 Webhook
    X-Webhook-Event: "{{ type }}"
    X-Delivery-ID: "{{ delivery.id }}"
  signature: {header: X-Webhook-Signature}
  retry: [30s, 2m, 8m, 32m, 2h]
  timeout: 10s
  breaker: {resume: manual}

- name: modulacms
  body:
    id: "{{ id }}"
    event: "{{ type }}"
    occurred_at: "{{ timestamp }}"
    data: "{{ data }}"
  headers:
    User-Agent: ModulaCMS-Webhook/1.0
    X-ModulaCMS-Event: "{{ type }}"
  signature: {header: X-ModulaCMS-Signature}
  retry: [1m, 5m, 30m]
  attempts: 3
  timeout: 10s

- name: core-notify
  params: {application: sidehook, signature_prefix: ""}
  body:
    event: "{{ type }}"
    data: "{{ data }}"
    timestamp: "{{ timestamp }}"
  headers:
    User-Agent: Host UK Notify Webhook
    X-Request-Source: "{{ params.application }}"
    X-Retry-Attempt: "{{ delivery.attempt > 1 ? delivery.attempt : nil }}"
    X-Test-Webhook: "{{ delivery.test ? true : nil }}"
  signature: {header: X-Signature, prefix: "{{ params.signature_prefix }}"}
  test:
    type: test
    data:
      webhook_id: "{{ webhook.id }}"
      webhook_name: "{{ webhook.name }}"
      message: This is a test from sidehook.
      subscribed_events: "{{ webhook.events }}"
  retry: [5m, 15m, 45m, 2h15m]
  timeout: 10s
  breaker: {failures: 5, resume: manual}

- name: sonicjs
  encoding: javascript # its verifier signs JSON.stringify of the parsed body
  changes: new
  data_defaults:
    id: '{{ data.content_id ?? (key != "" ? last(split(key, "/")) : id) }}'
    action: '{{ last(split(type, ".")) }}'
  body:
    id: "{{ delivery.uuid }}"
    event: "{{ type }}"
    timestamp: "{{ timestamp_ms }}"
    data: "{{ data }}"
    webhook_id: "{{ webhook.id }}"
  headers:
    User-Agent: SonicJS-Webhooks/1.0
    X-SonicJS-Event: "{{ type }}"
    X-SonicJS-Delivery: "{{ delivery.uuid }}"
    X-SonicJS-Timestamp: "{{ timestamp_ms }}"
  signature: {header: X-SonicJS-Signature, prefix: sha256=}
  retry: [4s, 8s, 16s]
  backoff: 2
  timeout: 30s

- name: goldstandard
  params: {module: goldstandard, version: "1.0.0", site_url: ""}
  body:
    id: "evt_{{ id }}"
    type: "{{ type }}"
    created_at: "{{ timestamp }}"
    data: "{{ data }}"
    metadata:
      module: "{{ params.module }}"
      version: "{{ params.version }}"
      site_url: "{{ params.site_url }}"
  headers:
    X-GoldStandard-Event: "{{ type }}"
    X-GoldStandard-Delivery: "evt_{{ id }}"
  signature: {header: X-GoldStandard-Signature, prefix: sha256=}
  retry: [1m, 5m, 30m, 2h, 8h, 24h]
  timeout: 30s
