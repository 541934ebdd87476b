// A small app on the AWS SDK for JavaScript, which checks what it reads: app.mjs write|read.

import assert from "node:assert";
import { createReadStream, readFileSync } from "node:fs";
import { GetObjectCommand, PutObjectCommand, S3Client } from "@aws-sdk/client-s3";

const s3 = new S3Client();
const Bucket = process.env.BUCKET;

for (const Key of ["empty", "a+b", "a b", "q3 (final).csv", "日本語/é"]) {
  const bytes = readFileSync(`up/${Key}`);
  if (process.argv[2] === "write") {
    // A stream goes with a trailing checksum, and a buffer with one in a header.
    const Body = bytes.length > 1 ? createReadStream(`up/${Key}`) : bytes;
    await s3.send(new PutObjectCommand({ Bucket, Key, Body }));
  } else {
    const answer = await s3.send(new GetObjectCommand({ Bucket, Key }));
    assert(bytes.equals(await answer.Body.transformToByteArray()), Key);
    assert(!answer.ContentEncoding, answer.ContentEncoding);
  }
}
