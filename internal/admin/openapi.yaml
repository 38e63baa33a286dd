# Served as JSON at /api/v1/openapi.json, with the anchors expanded.
openapi: 3.0.3
info:
  title: sidehook admin API
  version: "1"
  description: >-
    Manual events, history, webhooks and health. Errors are RFC 9457 problem documents.
    A list ends where `next` is empty; a page before that can be short or empty.
    Later versions may add fields to responses.
servers:
  - url: /
security:
  - token: []
  - {sessionCookie: [], sessionKey: []}

paths:
  /healthz:
    get:
      operationId: health
      summary: Tell whether the process is alive
      tags: [operations]
      security: []
      responses: &plain
        "200": {description: It is., content: {text/plain: {schema: {type: string}}}}
        default: &problem {$ref: "#/components/responses/Problem"}
  /readyz:
    get:
      operationId: ready
      summary: Tell whether writes can be captured; 503 gives the cause if not
      tags: [operations]
      security: []
      responses: *plain
  /metrics:
    get:
      operationId: metrics
      summary: Get Prometheus metrics; the metrics token will do
      tags: [operations]
      responses:
        "200": {description: The metrics., content: {text/plain: {schema: {type: string}}}}
        default: *problem

  /api/v1/events:
    post:
      operationId: emit
      summary: Store one manual event, or an array of them; the emit token will do
      description: The body is read as JSON whatever its media type. An array is stored whole or not at all.
      tags: [events]
      parameters:
        - {name: Idempotency-Key, in: header, schema: {type: string, maxLength: 1024}, description: "A repeat within a day stores nothing and returns the first ids, or 409 if its events differ."}
        - {name: traceparent, in: header, schema: {type: string}, description: W3C trace context to pass on to the deliveries.}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              oneOf:
                - $ref: "#/components/schemas/ManualEvent"
                - {type: array, minItems: 1, maxItems: 1000, items: {$ref: "#/components/schemas/ManualEvent"}}
      responses:
        "202": {description: The events are on disk., content: {application/json: {schema: {$ref: "#/components/schemas/Accepted"}}}}
        default: *problem
    get:
      operationId: listEvents
      summary: List events, newest first
      tags: [events]
      parameters:
        - &type {name: type, in: query, schema: {type: string}, description: "A type, or a pattern such as content.*."}
        - &key {name: key, in: query, schema: {type: string}}
        - {name: origin, in: query, schema: {$ref: "#/components/schemas/Origin"}}
        - {name: site, in: query, schema: {type: string}}
        - {name: search, in: query, schema: {type: string}, description: "Text in the id, type, key or data, in any letter case."}
        - {name: oldest, in: query, schema: {type: boolean}, description: List the oldest first.}
        - &since {name: since, in: query, schema: {$ref: "#/components/schemas/Moment"}}
        - &until {name: until, in: query, schema: {$ref: "#/components/schemas/Moment"}}
        - &cursor {name: cursor, in: query, schema: {type: string}, description: The `next` of the page before.}
        - &limit {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 50}}
      responses:
        "200":
          description: A page of events.
          content:
            application/json:
              schema:
                <<: &page {type: object, required: [items, next]}
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Event"}}, next: {type: string}}
        default: *problem
  /api/v1/events/stream:
    get:
      operationId: streamEvents
      summary: Follow events as they are stored
      tags: [events]
      parameters:
        - *type
        - *key
        - {name: Last-Event-ID, in: header, schema: {type: string}, description: "Start from the history, after this event."}
      responses:
        "200": {description: Server-sent events whose data is an Event., content: {text/event-stream: {schema: {type: string}}}}
        default: *problem
  /api/v1/events/{id}:
    parameters: &id
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      operationId: getEvent
      summary: Get an event
      tags: [events]
      responses:
        "200": {description: The event., content: {application/json: {schema: {$ref: "#/components/schemas/Event"}}}}
        default: *problem
  /api/v1/events/{id}/replay:
    parameters: *id
    post:
      operationId: replayEvent
      summary: Send an event again to the webhooks that ask for it now
      tags: [events]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties: {webhook: {type: string, description: "Send it to this one only, whatever its filters say."}}
      responses:
        "202":
          description: The ids of the webhooks that it was queued for.
          content: {application/json: {schema: {type: object, required: [webhooks], properties: {webhooks: &strings {type: array, items: {type: string}}}}}}
        default: *problem
  /api/v1/event-types:
    get:
      operationId: listEventTypes
      summary: List the types that webhooks can ask for, grouped by origin
      tags: [events]
      responses:
        "200":
          description: The catalogue.
          content: {application/json: {schema: {<<: *page, properties: {items: {type: array, items: {$ref: "#/components/schemas/EventType"}}, next: {type: string}}}}}
        default: *problem

  /api/v1/webhooks:
    get:
      operationId: listWebhooks
      summary: List webhooks, with their figures
      tags: [webhooks]
      responses:
        "200":
          description: All webhooks.
          content: {application/json: {schema: {<<: *page, properties: {items: {type: array, items: {$ref: "#/components/schemas/Webhook"}}, next: {type: string}}}}}
        default: *problem
    post:
      operationId: createWebhook
      summary: Create a webhook
      tags: [webhooks]
      requestBody: &definition
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Definition"}}}
      responses:
        "201":
          description: The webhook, with its secret this once.
          headers: {Location: {schema: {type: string}}}
          content: &webhook {application/json: {schema: {$ref: "#/components/schemas/Webhook"}}}
        default: *problem
  /api/v1/webhooks/{id}:
    parameters: &webhookID
      - {name: id, in: path, required: true, schema: {type: string}, description: "The id, or a name that only one webhook has."}
    get:
      operationId: getWebhook
      summary: Get a webhook, with its figures
      tags: [webhooks]
      responses: &masked
        "200": {description: "The webhook, with its secrets masked.", content: *webhook}
        default: *problem
    put:
      operationId: replaceWebhook
      summary: Replace a webhook's definition
      description: A masked value keeps what it stands for, and so does a missing secret. Read-only fields are passed over. 409 for a webhook from the config file.
      tags: [webhooks]
      requestBody: *definition
      responses: *masked
    patch:
      operationId: updateWebhook
      summary: Change part of a webhook's definition
      description: A JSON merge patch (RFC 7396) of a Definition, except that `data` and `body` are replaced whole.
      tags: [webhooks]
      requestBody:
        required: true
        content: {application/merge-patch+json: {schema: {type: object}}, application/json: {schema: {type: object}}}
      responses: *masked
    delete:
      operationId: deleteWebhook
      summary: Delete a webhook; 409 if it has a backlog or comes from the config file
      tags: [webhooks]
      parameters:
        - {name: skip_backlog, in: query, schema: {type: boolean}, description: Mark its backlog as skipped.}
      responses:
        "204": {description: It is gone. Its history stays.}
        default: *problem
  /api/v1/webhooks/{id}/test:
    parameters: *webhookID
    post:
      operationId: testWebhook
      summary: Send a test event and wait for the answer
      tags: [webhooks]
      responses:
        "200": {description: "The result, also of a test that failed.", content: {application/json: {schema: {$ref: "#/components/schemas/TestResult"}}}}
        default: *problem
  /api/v1/webhooks/{id}/pause:
    parameters: *webhookID
    post:
      operationId: pauseWebhook
      summary: Stop sending, and keep the events waiting
      tags: [webhooks]
      requestBody: {content: {application/json: {schema: {type: object, properties: {reason: {type: string}}}}}}
      responses: *masked
  /api/v1/webhooks/{id}/resume:
    parameters: *webhookID
    post:
      operationId: resumeWebhook
      summary: End a pause
      tags: [webhooks]
      requestBody: {content: {application/json: {schema: {type: object, properties: {skip_backlog: {type: boolean}}}}}}
      responses: *masked
  /api/v1/webhooks/{id}/rotate-secret:
    parameters: *webhookID
    post:
      operationId: rotateSecret
      summary: Replace the secret
      tags: [webhooks]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                secret: {type: string, description: Generated if absent.}
                overlap: {type: string, description: "How long the old secret signs too, or 0. The default is 24h in formats that carry two signatures."}
      responses: &unmasked
        "200": {description: "The webhook, with its secret this once.", content: *webhook}
        default: *problem
  /api/v1/webhooks/{id}/reveal-secret:
    parameters: *webhookID
    post:
      operationId: revealSecret
      summary: Show, once, the secret generated for a webhook in the config file
      tags: [webhooks]
      responses: *unmasked
  /api/v1/webhooks/{id}/replay:
    parameters: *webhookID
    post:
      operationId: replayToWebhook
      summary: Queue stored events, also those from before the webhook existed
      tags: [webhooks]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [since]
              properties:
                since: {$ref: "#/components/schemas/Moment"}
                until: {$ref: "#/components/schemas/Moment"}
                types: *strings
      responses:
        "202": &affected
          description: How many deliveries that concerned.
          content: {application/json: {schema: {type: object, required: [deliveries], properties: {deliveries: {type: integer}}}}}
        default: *problem
  /api/v1/webhooks/{id}/skip:
    parameters: *webhookID
    post:
      operationId: skipBacklog
      summary: Mark the backlog of a webhook, or of a removed one, as skipped
      tags: [webhooks]
      responses: {"200": *affected, default: *problem}
  /api/v1/webhooks/{id}/adopt:
    parameters: *webhookID
    post:
      operationId: adoptBacklog
      summary: Take over the backlog of a webhook that was removed or renamed
      tags: [webhooks]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [from], properties: {from: {type: string}}}}}
      responses: {"200": *affected, default: *problem}
  /api/v1/webhooks/{id}/deliveries:
    parameters: *webhookID
    get:
      operationId: listWebhookDeliveries
      summary: List a webhook's deliveries, newest first
      tags: [webhooks]
      parameters:
        - &event {name: event, in: query, schema: {type: string}, description: An event's id.}
        - &status {name: status, in: query, schema: {$ref: "#/components/schemas/DeliveryStatus"}}
        - *since
        - *until
        - *cursor
        - *limit
      responses: &deliveries
        "200":
          description: A page of deliveries, without their attempts.
          content: {application/json: {schema: {<<: *page, properties: {items: {type: array, items: {$ref: "#/components/schemas/Delivery"}}, next: {type: string}}}}}
        default: *problem
  /api/v1/webhooks/{id}/stats:
    parameters: *webhookID
    get:
      operationId: getWebhookStats
      summary: Get a webhook's figures
      tags: [webhooks]
      responses:
        "200": {description: The figures., content: {application/json: {schema: {$ref: "#/components/schemas/Stats"}}}}
        default: *problem
  /api/v1/formats:
    get:
      operationId: listFormats
      summary: List the built-in formats and those of the config file
      tags: [webhooks]
      responses:
        "200":
          description: The formats.
          content: {application/json: {schema: {<<: *page, properties: {items: {type: array, items: {type: object, required: [name], properties: {name: {type: string}}}}, next: {type: string}}}}}
        default: *problem

  /api/v1/deliveries:
    get:
      operationId: listDeliveries
      summary: List deliveries, newest first
      tags: [deliveries]
      parameters:
        - {name: webhook, in: query, schema: {type: string}}
        - *event
        - *status
        - *since
        - *until
        - *cursor
        - *limit
      responses: *deliveries
  /api/v1/deliveries/{id}:
    parameters: *id
    get:
      operationId: getDelivery
      summary: Get a delivery with its attempts
      tags: [deliveries]
      responses:
        "200": {description: The delivery., content: &delivery {application/json: {schema: {$ref: "#/components/schemas/Delivery"}}}}
        default: *problem
  /api/v1/deliveries/{id}/retry:
    parameters: *id
    post:
      operationId: retryDelivery
      summary: Make a delivery due now; 409 if it succeeded
      tags: [deliveries]
      responses:
        "202": {description: It is queued., content: *delivery}
        default: *problem

  /api/v1/status:
    get:
      operationId: getStatus
      summary: Get health, storage, webhooks and backlogs at once
      tags: [operations]
      responses:
        "200": {description: "The status, also of a server that is not ready.", content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: *problem
  /api/v1/rules:
    get:
      operationId: listRules
      summary: List rules, with their hits and errors on this node since it started
      tags: [operations]
      responses:
        "200":
          description: All rules.
          content: {application/json: {schema: {<<: *page, properties: {items: {type: array, items: {$ref: "#/components/schemas/Rule"}}, next: {type: string}}}}}
        default: *problem
  /api/v1/missed-writes:
    get:
      operationId: listMissedWrites
      summary: List recent writes on this node that gave no event
      tags: [operations]
      responses:
        "200":
          description: The writes, grouped by route. They hold the names of fields, never their values.
          content: {application/json: {schema: {<<: *page, properties: {items: {type: array, items: {$ref: "#/components/schemas/MissedWrite"}}, next: {type: string}}}}}
        default: *problem
  /api/v1/activity:
    get:
      operationId: getActivity
      summary: Count events and attempts over time, in at most 1,500 steps
      tags: [operations]
      parameters:
        - {<<: *since, description: The default is 24h.}
        - {name: step, in: query, schema: {type: string, default: 1h}, description: A whole number of minutes.}
      responses:
        "200":
          description: A bucket for each step, oldest first.
          content: {application/json: {schema: {<<: *page, properties: {items: {type: array, items: {$ref: "#/components/schemas/Bucket"}}, next: {type: string}}}}}
        default: *problem
  /api/v1/backup:
    get:
      operationId: backup
      summary: Stream a backup of the store, secrets included
      tags: [operations]
      responses:
        "200": {description: What `sidehook restore` reads., content: {application/octet-stream: {schema: {type: string, format: binary}}}}
        default: *problem
  /api/v1/openapi.json:
    get:
      operationId: getOpenAPI
      summary: Get this document
      tags: [operations]
      responses:
        "200": {description: This document., content: {application/json: {schema: {type: object}}}}
        default: *problem

  /api/v1/sign-in-links:
    post:
      operationId: createSignInLink
      summary: Make a link that signs in to the dashboard once, within an hour
      tags: [dashboard]
      responses:
        "201":
          description: The link.
          content: {application/json: {schema: {type: object, required: [url, expires], properties: {url: {type: string}, expires: &time {type: string, format: date-time}}}}}
        default: *problem
  /api/v1/session:
    post:
      operationId: signIn
      summary: Start a dashboard session with the admin token or a link's code
      tags: [dashboard]
      security: []
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, properties: {token: {type: string}, code: {type: string}}}}}
      responses:
        "201":
          description: Sets the session's cookie, and returns the key that goes with it.
          content: {application/json: {schema: {type: object, required: [key, expires], properties: {key: {type: string}, expires: *time}}}}
        default: *problem
    delete:
      operationId: signOut
      summary: End a dashboard session
      tags: [dashboard]
      responses:
        "204": {description: It has ended.}
        default: *problem

components:
  securitySchemes:
    token: {type: http, scheme: bearer}
    sessionCookie: {type: apiKey, in: cookie, name: sidehook_8090, description: Named after the port that the browser sees.}
    sessionKey: {type: apiKey, in: header, name: Sidehook-Session}
  responses:
    Problem:
      description: A refusal or a fault. `detail` names the cause.
      content:
        application/problem+json:
          schema:
            type: object
            required: [type, title, status, detail]
            properties: {type: {type: string}, title: {type: string}, status: {type: integer}, detail: {type: string}}
  schemas:
    Moment:
      type: string
      description: An RFC 3339 time, a date in UTC, or an age such as 2h or 7d. `since` is inclusive and `until` exclusive.
    Origin: {type: string, enum: [rule, poll, manual, notice]}
    DeliveryStatus: {type: string, enum: [pending, retrying, success, failed, merged, skipped]}
    ManualEvent:
      type: object
      required: [type]
      properties:
        type: {type: string, maxLength: 200, description: Names joined by dots. sidehook.* is reserved.}
        data: {nullable: true, description: "Any JSON up to 900 KiB, usually an object. Secret fields are dropped. The default is {}."}
        key: {oneOf: [{type: string}, {type: number}], description: "The item that the event is about, for ordering and debounce."}
    Accepted:
      type: object
      properties:
        id: {type: string, description: For one event.}
        ids: {<<: *strings, description: "For an array, in its order."}
        duplicate: {type: boolean, description: The Idempotency-Key had been used.}
        dropped: {<<: *strings, description: The fields that were left out as secret.}
    Event:
      type: object
      required: [id, type, time, data, origin]
      properties:
        id: {type: string}
        type: {type: string}
        time: *time
        key: {type: string}
        data: {description: "Any JSON, usually an object."}
        origin: {$ref: "#/components/schemas/Origin"}
        site: {type: string}
        traceparent: {type: string}
        trail:
          type: object
          properties:
            rule: {type: string}
            method: {type: string}
            path: {type: string}
            status: {type: integer, description: What the CMS answered.}
            dropped: {<<: *strings, description: The fields that were left out as secret.}
            incomplete: {type: boolean, description: "A look-up or a body could not be read, so the data holds only what was known."}
    EventType:
      type: object
      required: [type, origin]
      properties:
        type: {type: string, description: Has * in place of each name that depends on the request.}
        origin: {$ref: "#/components/schemas/Origin"}
        description: {type: string}
        rules: *strings
    Definition:
      type: object
      description: The same fields as a webhook in the config file.
      required: [url]
      properties: &definitionFields
        name: {type: string}
        description: {type: string}
        url: {type: string}
        secret: {type: string, description: Generated if absent.}
        previous_secret: {type: string}
        signing: {type: string, enum: [hmac, ed25519]}
        events: {<<: *strings, description: Types or patterns. The default is all.}
        sites: *strings
        filter: {type: string}
        format: {type: string}
        params: &textMap {type: object, additionalProperties: {type: string}}
        rename: *textMap
        data: {description: A template for the event's data.}
        body: {description: A template for the whole body.}
        headers: *textMap
        timeout: &duration {type: string, example: 30s}
        retry: {type: array, items: *duration}
        attempts: {type: integer}
        concurrency: {type: integer}
        rate_limit: &rate {type: string, example: 10/s}
        breaker:
          type: object
          properties: {failures: {type: integer}, resume: {type: string, enum: [auto, manual]}, probe: *duration, drain: *rate}
        ordered: {type: boolean}
        debounce: {type: object, properties: {wait: *duration, max_wait: *duration, by: {type: string}}}
        batch: {type: object, properties: {size: {type: integer}, wait: *duration}}
        tls: {type: object, description: PEM texts., properties: {ca: {type: string}, cert: {type: string}, key: {type: string}}}
        proxy: {type: string}
    Webhook:
      type: object
      description: A definition and its condition. ******** stands for a secret, a header's value or a private part of a URL.
      required: [id, url, source, failures]
      properties:
        <<: *definitionFields
        id: {type: string}
        source: {type: string, enum: [file, api]}
        created: *time
        paused:
          type: object
          required: [by, reason, since, auto]
          properties:
            by: {type: string, enum: [operator, breaker, gone]}
            reason: {type: string}
            since: *time
            auto: {type: boolean, description: It ends when a probe succeeds.}
            last_probe: *time
        failures: {type: integer, description: Failed requests in a row.}
        secret_unseen: {type: boolean, description: A generated secret waits for reveal-secret.}
        public_key: {type: string}
        rotating_until: *time
        warnings: *strings
        stats: {$ref: "#/components/schemas/Stats"}
    Stats:
      type: object
      required: [total, pending, retrying, success, failed, merged, skipped, attempts, failures, failures_in_a_row, success_rate, latency_ns, backlog, backlog_age_ns]
      properties:
        total: {<<: &count {type: integer, format: int64}, description: All deliveries. The next six count them by status.}
        pending: *count
        retrying: *count
        success: *count
        failed: *count
        merged: *count
        skipped: *count
        attempts: *count
        failures: {<<: *count, description: Attempts that did not succeed.}
        failures_in_a_row: *count
        success_rate: {type: number, nullable: true, description: "The share of attempts that succeeded, from 0 to 1."}
        duration_ns: {<<: *count, description: Of all attempts together.}
        latency_ns: {<<: *count, description: The mean duration of an attempt.}
        backlog: {<<: *count, description: Pending and retrying deliveries.}
        backlog_age_ns: *count
        oldest: {<<: *time, description: When the oldest delivery in the backlog was created.}
        last_success: *time
        last_failure: *time
    TestResult:
      type: object
      required: [ok, duration]
      properties:
        ok: {type: boolean}
        status: {type: integer}
        duration: *duration
        error: {type: string}
        request_body: {type: string}
        response_body: {type: string}
    Delivery:
      type: object
      required: [id, event_id, event_type, webhook, status, attempts, created, updated]
      properties:
        id: {type: string}
        event_id: {type: string}
        event_type: {type: string}
        webhook: {type: string}
        status: {$ref: "#/components/schemas/DeliveryStatus"}
        attempts: {type: integer}
        created: *time
        updated: *time
        next_attempt: *time
        replaced_by: {type: string, description: The delivery that a merged one gave way to.}
        replaces: {type: integer, description: How many merged deliveries this one stands for.}
        replay: {type: boolean}
        last_status: {type: integer}
        last_error: {type: string}
        history:
          type: array
          description: The latest 20 attempts, oldest first.
          items:
            type: object
            required: [time, duration_ns]
            properties:
              time: *time
              duration_ns: *count
              status: {type: integer}
              error: {type: string}
              request_body: {type: string}
              response_body: {type: string, description: The first 4 KiB.}
    Status:
      type: object
      required: [version, started, ready, problems, warnings, rules, storage, webhooks, orphans]
      properties:
        version: {type: string}
        site: {type: string}
        started: *time
        ready: {type: boolean}
        problems: {<<: *strings, description: "Why it is not ready, or why part of this answer is missing."}
        warnings: {<<: *strings, description: About the config.}
        rules: {type: integer}
        storage:
          type: object
          required: [size, free]
          properties:
            size: {<<: *count, description: "In bytes, as are the next two."}
            max_size: *count
            free: *count
            relaying: {<<: *count, description: Events that have yet to reach the cluster.}
        webhooks: {type: array, items: {$ref: "#/components/schemas/Webhook"}}
        orphans:
          type: array
          description: The backlogs of webhooks that were removed or renamed.
          items: {type: object, required: [webhook, backlog], properties: {webhook: {type: string}, backlog: *count}}
    Rule:
      type: object
      required: [name, route, types, hits, errors, capped]
      properties:
        name: {type: string}
        description: {type: string}
        preset: {type: string}
        file: {type: string}
        line: {type: integer}
        route: {type: string}
        poll: {type: boolean}
        types: {type: array, items: {type: object, required: [type], properties: {type: {type: string}, description: {type: string}}}}
        hits: *count
        errors: *count
        capped: {<<: *count, description: Exchanges that were over the rule's rate cap.}
        last_hit: *time
        last_error: {type: string}
        last_error_at: *time
    MissedWrite:
      type: object
      required: [method, path, reason, count, last]
      properties:
        method: {type: string}
        path: {type: string}
        query: *strings
        fields: *strings
        status: {type: integer, description: What the CMS answered.}
        rule: {type: string, description: The rule that came closest.}
        reason: {type: string}
        count: {type: integer}
        last: *time
        suggestion: {type: string, description: A rule in YAML to start from.}
    Bucket:
      type: object
      required: [start, events, successes, failures]
      properties:
        start: *time
        events: *count
        successes: {<<: *count, description: Attempts that succeeded.}
        failures: {<<: *count, description: Attempts that failed.}
