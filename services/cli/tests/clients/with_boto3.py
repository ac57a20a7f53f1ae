"""Current boto3, with its default checksums and its default presigned URLs."""

import io
import os
import urllib.request

import boto3

s3 = boto3.client("s3")
s3.create_bucket(Bucket="boto")
large = os.urandom(20 << 20)
s3.upload_fileobj(io.BytesIO(large), "boto", "large")
s3.copy({"Bucket": "boto", "Key": "large"}, "boto", "copy")
assert s3.get_object(Bucket="boto", Key="copy")["Body"].read() == large
assert s3.get_object(Bucket="boto", Key="large", Range="bytes=5-9")["Body"].read() == large[5:10]

# An empty body goes with `Expect: 100-continue`, and the next request must not stall.
for key in "empty", "a b+c%d//猫":
    s3.put_object(Bucket="boto", Key=key, Body=io.BytesIO())
    assert s3.head_object(Bucket="boto", Key=key)["ContentLength"] == 0

where = {"Bucket": "boto", "Key": "a b+c%d//猫"}
url = s3.generate_presigned_url("put_object", {**where, "ContentType": "image/png", "Metadata": {"by": "me"}})
urllib.request.urlopen(urllib.request.Request(url, b"png", {"Content-Type": "image/png"}, method="PUT"))
reply = urllib.request.urlopen(s3.generate_presigned_url("get_object", {**where, "ResponseContentDisposition": "attachment"}))
assert (reply.read(), reply.headers["content-disposition"], reply.headers["x-amz-meta-by"]) == (b"png", "attachment", "me")

keys = [{"Key": it["Key"]} for it in s3.list_objects_v2(Bucket="boto")["Contents"]]
assert len(s3.delete_objects(Bucket="boto", Delete={"Objects": keys})["Deleted"]) == 4
s3.delete_bucket(Bucket="boto")
