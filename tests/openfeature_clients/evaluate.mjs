// Evaluates flags with the official Node provider. Each line of input is a request, and gets one line of output.
import { createInterface } from "node:readline";
import { OFREPProvider } from "@openfeature/ofrep-provider";
import { OpenFeature } from "@openfeature/server-sdk";

const [baseUrl, token] = process.argv.slice(2);
await OpenFeature.setProviderAndWait(new OFREPProvider({ baseUrl, headers: [["Authorization", `Bearer ${token}`]] }));
const client = OpenFeature.getClient();
const methods = {
  boolean: "getBooleanDetails",
  number: "getNumberDetails",
  object: "getObjectDetails",
  string: "getStringDetails",
};

for await (const line of createInterface({ input: process.stdin })) {
  const [key, fallback, user] = JSON.parse(line);
  const details = await client[methods[typeof fallback]](key, fallback, user === null ? {} : { targetingKey: user });
  console.log(JSON.stringify([details.value, details.variant, details.reason, details.errorCode, details.flagMetadata]));
}
