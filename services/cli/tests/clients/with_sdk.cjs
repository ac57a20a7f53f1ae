// The current JavaScript SDK, with its default checksums. Given `presign`, it prints what a page needs
// in order to upload.
const assert = require("node:assert");
const { randomBytes } = require("node:crypto");
const { Readable } = require("node:stream");
const sdk = require("@aws-sdk/client-s3");
const { Upload } = require("@aws-sdk/lib-storage");
const { createPresignedPost } = require("@aws-sdk/s3-presigned-post");
const { getSignedUrl } = require("@aws-sdk/s3-request-presigner");

const client = new sdk.S3({ forcePathStyle: true });
const Bucket = "script";
const presign = (command, input) => getSignedUrl(client, new sdk[`${command}Command`]({ Bucket, ...input }));
const read = async (Key) => Buffer.from(await (await client.getObject({ Bucket, Key })).Body.transformToByteArray());

async function exercise() {
  await client.createBucket({ Bucket });
  const data = randomBytes(11 << 20);
  await client.putObject({ Bucket, Key: "stream", Body: Readable.from([data]), ContentLength: data.length });
  await new Upload({ client, params: { Bucket, Key: "parts", Body: data } }).done();
  const url = await presign("PutObject", { Key: "presigned", Metadata: { by: "me" } });
  assert.equal((await fetch(url, { method: "PUT", body: data })).status, 200);
  const keys = ["stream", "parts", "presigned"];
  for (const key of keys) assert.ok(data.equals(await read(key)), key);
  assert.deepEqual((await client.headObject({ Bucket, Key: "presigned" })).Metadata, { by: "me" });
  await client.deleteObjects({ Bucket, Delete: { Objects: keys.map((Key) => ({ Key })) } });
  await client.deleteBucket({ Bucket });
}

async function presignAll() {
  const upload = { Key: "parts", UploadId: (await client.createMultipartUpload({ Bucket, Key: "parts" })).UploadId };
  console.log(JSON.stringify({
    put: await presign("PutObject", { Key: "put" }),
    form: await createPresignedPost(client, { Bucket, Key: "form/${filename}", Conditions: [["content-length-range", 1, 9]] }),
    parts: await Promise.all([1, 2].map((PartNumber) => presign("UploadPart", { ...upload, PartNumber }))),
    complete: await presign("CompleteMultipartUpload", upload),
  }));
}

(process.argv[2] === "presign" ? presignAll : exercise)();
