// Receives the standard and cloudevents formats.
//
//   WEBHOOK_SECRET=whsec_... PORT=9000 node standard.mjs

import { createHmac, timingSafeEqual } from "node:crypto";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";

const key = Buffer.from((process.env.WEBHOOK_SECRET ?? "").replace(/^whsec_/, ""), "base64");
if (key.length === 0) throw new Error("set WEBHOOK_SECRET");

function verified(headers, body) {
  const timestamp = headers["webhook-timestamp"];
  if (!(Math.abs(Date.now() / 1000 - Number(timestamp)) <= 300)) return false;
  const mac = createHmac("sha256", key).update(`${headers["webhook-id"]}.${timestamp}.`).update(body);
  const expected = Buffer.from(`v1,${mac.digest("base64")}`);
  // While a secret is being rotated there are two signatures.
  return (headers["webhook-signature"] ?? "")
    .split(" ")
    .map((signature) => Buffer.from(signature))
    .some((given) => given.length === expected.length && timingSafeEqual(given, expected));
}

createServer(async (request, response) => {
  const body = await buffer(request).catch(() => "");
  if (!verified(request.headers, body)) return response.writeHead(401).end();

  const event = JSON.parse(body);
  // An event can arrive twice: skip it if you have handled event.id.
  console.log(event.type, JSON.stringify(event.data));
  response.writeHead(204).end();
}).listen(process.env.PORT ?? 9000, "127.0.0.1");
