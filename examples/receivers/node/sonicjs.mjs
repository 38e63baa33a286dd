// Receives the sonicjs format. As SonicJS documents it, the signature is checked
// against JSON.stringify of the parsed body, not against the raw bytes.
//
//   WEBHOOK_SECRET=... PORT=9000 node sonicjs.mjs

import { createHmac, timingSafeEqual } from "node:crypto";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

const secret = process.env.WEBHOOK_SECRET;
if (!secret) throw new Error("set WEBHOOK_SECRET");

function verified(payload, signature = "") {
  const digest = createHmac("sha256", secret).update(JSON.stringify(payload)).digest("hex");
  const [given, expected] = [Buffer.from(signature), Buffer.from(`sha256=${digest}`)];
  return given.length === expected.length && timingSafeEqual(given, expected);
}

createServer(async (request, response) => {
  const payload = await json(request).catch(() => null);
  if (!payload || !verified(payload, request.headers["x-sonicjs-signature"])) return response.writeHead(401).end();

  console.log(payload.event, JSON.stringify(payload.data));
  response.writeHead(204).end();
}).listen(process.env.PORT ?? 9000, "127.0.0.1");
