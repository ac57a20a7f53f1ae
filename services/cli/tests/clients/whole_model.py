"""Sends every operation, header and parameter of botocore's model of S3. Each is honoured or refused.

What is honoured changes the answer or the bucket, compared with the same request without it. What is refused
changes nothing. Whatever the tables below do not name must be refused, which covers all that a later model adds.
"""

import http.client
import itertools
import os
import re
from urllib.parse import urlsplit

import botocore.session
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.serialize import create_serializer
from botocore.utils import percent_encode_sequence

SESSION = botocore.session.get_session()
MODEL = SESSION.get_service_model("s3")
SERIALIZER = create_serializer("rest-xml", include_validation=False)
SIGNER = S3SigV4Auth(SESSION.get_credentials(), "s3", "us-east-1")
ENDPOINT = os.environ["AWS_ENDPOINT_URL"]
CONNECTION = http.client.HTTPConnection(urlsplit(ENDPOINT).netloc, timeout=60)

PAST, FUTURE, LATER = "2001-01-01T00:00:00Z", "2090-01-01T00:00:00Z", "2091-01-01T00:00:00Z"
PART_ETAG = '"9dd4e461268c8034f5c8564e155c67a6"'
TAGS = {"TagSet": [{"Key": "new", "Value": "tag"}]}
PUBLIC = "uri=http://acs.amazonaws.com/groups/global/AllUsers"
RULE = {"ID": "new", "Status": "Enabled", "Prefix": "old/", "Expiration": {"Days": 9}}
POLICY = '{"Statement": {"Effect": "Allow", "Principal": "*", "Action": "s3:%s", "Resource": "*"}}'
ACL = {"Owner": {"ID": "root"}, "Grants": [{"Grantee": {"Type": "CanonicalUser", "ID": "root"}, "Permission": "READ"}]}

# The operations that are built, each with a request that succeeds. A name in braces is one of the scene's ids.
BUILT = {
    "AbortMultipartUpload": {"UploadId": "{upload}"},
    "CompleteMultipartUpload": {"UploadId": "{upload}", "MultipartUpload": {"Parts": [{"PartNumber": 1, "ETag": PART_ETAG}]}},
    "CopyObject": {"CopySource": "{bucket}/d/parts", "MetadataDirective": "REPLACE", "TaggingDirective": "REPLACE"},
    "CreateBucket": {"Bucket": "{bucket}-new", "CreateBucketConfiguration": {"Tags": TAGS["TagSet"]}},
    "DeleteBucket": {"Bucket": "{bucket}-empty"},
    "DeleteObjects": {"Delete": {"Objects": [{"Key": "k"}]}},
    "GetObjectAttributes": {"Key": "d/parts", "ObjectAttributes": ["ObjectParts"]},
    "ListParts": {"UploadId": "{upload}"},
    "PutBucketAcl": {"AccessControlPolicy": ACL},
    "PutBucketCors": {"CORSConfiguration": {"CORSRules": [{"AllowedMethods": ["PUT"], "AllowedOrigins": ["*"]}]}},
    "PutBucketLifecycle": {"LifecycleConfiguration": {"Rules": [RULE]}},
    "PutBucketLifecycleConfiguration": {"LifecycleConfiguration": {"Rules": [RULE]}},
    "PutBucketOwnershipControls": {"OwnershipControls": {"Rules": [{"ObjectOwnership": "BucketOwnerPreferred"}]}},
    "PutBucketPolicy": {"Policy": POLICY % "ListBucket"},
    "PutBucketTagging": {"Tagging": TAGS},
    "PutBucketVersioning": {"Bucket": "{bucket}-empty", "VersioningConfiguration": {"Status": "Enabled"}},
    "PutObject": {"Body": b"new"},
    "PutObjectAcl": {"AccessControlPolicy": ACL},
    "PutObjectLegalHold": {"LegalHold": {"Status": "ON"}},
    "PutObjectLockConfiguration": {
        "ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}}}
    },
    "PutObjectRetention": {"Retention": {"Mode": "GOVERNANCE", "RetainUntilDate": LATER}},
    "PutObjectTagging": {"Tagging": TAGS},
    "PutPublicAccessBlock": {"PublicAccessBlockConfiguration": {"IgnorePublicAcls": True}},
    "UploadPart": {"UploadId": "{upload}", "PartNumber": 2, "Body": b"new"},
    "UploadPartCopy": {"UploadId": "{upload}", "PartNumber": 2, "CopySource": "{bucket}/k"},
}
NEEDING_NOTHING = """CreateMultipartUpload DeleteBucketCors DeleteBucketLifecycle DeleteBucketOwnershipControls DeleteBucketPolicy
    DeleteBucketTagging DeleteObject DeleteObjectTagging DeletePublicAccessBlock GetBucketAcl GetBucketCors GetBucketLifecycle
    GetBucketLifecycleConfiguration GetBucketLocation GetBucketOwnershipControls GetBucketPolicy GetBucketPolicyStatus
    GetBucketTagging GetBucketVersioning GetObject GetObjectAcl GetObjectLegalHold GetObjectLockConfiguration GetObjectRetention
    GetObjectTagging GetPublicAccessBlock HeadBucket HeadObject ListBuckets ListMultipartUploads ListObjects ListObjectsV2
    ListObjectVersions"""
BUILT |= {name: {} for name in NEEDING_NOTHING.split()}

# A value that must make a difference. For a condition or a digest, that is one which does not hold.
HONOURED = {
    "ACL": "public-read",
    "BucketRegion": "elsewhere",
    "BypassGovernanceRetention": True,
    "ChecksumAlgorithm": "NONE-SUCH",
    "ChecksumMode": "ENABLED",
    "ChecksumType": "FULL_OBJECT",
    "ContentMD5": "A" * 22 + "==",
    "ContinuationToken": "enp6",
    "CopySource": "{bucket}/k?versionId={old}",
    "CopySourceIfModifiedSince": FUTURE,
    "CopySourceIfNoneMatch": "*",
    "CopySourceIfUnmodifiedSince": PAST,
    "CopySourceRange": "bytes=0-1",
    "Delimiter": "/",
    "EncodingType": "url",
    "Expires": FUTURE,
    "FetchOwner": True,
    "IfMatchLastModifiedTime": PAST,
    "IfModifiedSince": FUTURE,
    "IfNoneMatch": "*",
    "IfUnmodifiedSince": PAST,
    "Metadata": {"by": "me"},
    "MetadataDirective": "COPY",
    "ObjectAttributes": ["ETag"],
    "ObjectLockEnabledForBucket": True,
    "ObjectLockLegalHoldStatus": "ON",
    "ObjectLockMode": "GOVERNANCE",
    "ObjectLockRetainUntilDate": FUTURE,
    "ObjectOwnership": "ObjectWriter",
    "Range": "bytes=0-1",
    "ResponseExpires": FUTURE,
    "StorageClass": "DEEP_ARCHIVE",
    "Tagging": "a=b",
    "TaggingDirective": "COPY",
    "UploadIdMarker": "{upload}",
    "VersionId": "{old}",
    "VersionIdMarker": "{old}",
}
HONOURED |= dict.fromkeys(["GrantFullControl", "GrantRead", "GrantReadACP", "GrantWrite", "GrantWriteACP"], PUBLIC)
HONOURED |= dict.fromkeys(["IfMatchSize", "MpuObjectSize", "PartNumber", "PartNumberMarker"], 3)
HONOURED |= dict.fromkeys(["MaxBuckets", "MaxKeys", "MaxParts", "MaxUploads"], 1)
OF_ANY_TEXT = """CacheControl ChecksumCRC32 ChecksumCRC32C ChecksumCRC64NVME ChecksumSHA1 ChecksumSHA256 ContentDisposition
    ContentEncoding ContentLanguage ContentType CopySourceIfMatch ExpectedBucketOwner ExpectedSourceBucketOwner IfMatch
    KeyMarker Marker Prefix ResponseCacheControl ResponseContentDisposition ResponseContentEncoding ResponseContentLanguage
    ResponseContentType StartAfter UploadId WebsiteRedirectLocation"""
HONOURED |= dict.fromkeys(OF_ANY_TEXT.split(), "other")

# What a member needs beside it to make a difference, by its name or by the operation's and its own.
BESIDE = {
    "ACL": {"AccessControlPolicy": None},
    "DeleteObject.BypassGovernanceRetention": {"VersionId": "{current}"},
    "DeleteObjects.BypassGovernanceRetention": {"Delete": {"Objects": [{"Key": "k", "VersionId": "{current}"}]}},
    "GetObjectAttributes.VersionId": {"Key": "k"},
    "ObjectLockMode": {"ObjectLockRetainUntilDate": FUTURE},
    "ObjectLockRetainUntilDate": {"ObjectLockMode": "GOVERNANCE"},
    "PutObjectRetention.BypassGovernanceRetention": {"Retention": {}},
    "VersionIdMarker": {"KeyMarker": "k"},
}
BESIDE |= {name: BESIDE["ACL"] for name in HONOURED if name.startswith("Grant")}

# These ask for what is so in any case, and the reference says why.
ALREADY_SO = {
    "AnnotationDirective": "EXCLUDE",
    "BucketNamespace": "global",
    "ConfirmRemoveSelfBucketAccess": True,
    "ContentLength": 3,
    "OptionalObjectAttributes": ["RestoreStatus"],
    "RequestPayer": "requester",
    "Token": "any",
    "TransitionDefaultMinimumObjectSize": "all_storage_classes_128K",
}


def send(method, target, body=b"", headers=None):
    request = AWSRequest(method, ENDPOINT + target, headers, body)
    SIGNER.add_auth(request)
    CONNECTION.request(method, target, body, dict(request.headers))
    reply = CONNECTION.getresponse()
    return reply.status, {name.lower(): value for name, value in reply.getheaders()}, reply.read().decode()


def must(*request):
    status, headers, text = send(*request)
    assert status < 300, (request, text)
    return headers, text


def begin_upload(path, headers):
    """With one part."""
    upload = re.search("<UploadId>(.*?)<", must("POST", f"{path}?uploads", b"", headers)[1])[1]
    must("PUT", f"{path}?uploadId={upload}&partNumber=1", b"x")
    return upload


def complete(path, upload):
    part = f"<Part><PartNumber>1</PartNumber><ETag>{PART_ETAG}</ETag></Part>"
    return send("POST", f"{path}?uploadId={upload}", f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>".encode())


SETTINGS = {
    "cors": "<CORSConfiguration><CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule></CORSConfiguration>",
    "lifecycle": "<LifecycleConfiguration><Rule><ID>a</ID><Status>Disabled</Status><Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>",
    "ownershipControls": "<OwnershipControls><Rule><ObjectOwnership>ObjectWriter</ObjectOwnership></Rule></OwnershipControls>",
    "policy": POLICY % "GetObject",
    "publicAccessBlock": "<PublicAccessBlockConfiguration/>",
    "tagging": "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>",
}
NUMBERS = itertools.count()


class Scene:
    """A bucket with an old and a locked version of `k`, an upload to it, and what else the operation needs."""

    def __init__(self, operation):
        bucket = f"bucket-{next(NUMBERS):04}"
        self.is_of_object = "Key" in operation.input_shape.members or operation.name == "DeleteObjects"
        self.is_creation = operation.name == "CreateMultipartUpload"
        must("PUT", f"/{bucket}", b"", {"x-amz-bucket-object-lock-enabled": "true"})
        old = must("PUT", f"/{bucket}/k", b"old", {"x-amz-tagging": "age=old", "x-amz-acl": "public-read"})[0]
        lock = {"x-amz-object-lock-mode": "GOVERNANCE", "x-amz-object-lock-retain-until-date": FUTURE}
        current = must("PUT", f"/{bucket}/k", b"current", lock | {"x-amz-tagging": "age=new", "x-amz-checksum-algorithm": "CRC32"})[0]
        upload = begin_upload(f"/{bucket}/k", {"x-amz-checksum-algorithm": "CRC32"})
        self.ids = {"bucket": bucket, "old": old["x-amz-version-id"], "current": current["x-amz-version-id"], "upload": upload}
        if operation.http["method"] == "GET" or operation.name == "CopyObject":
            parts = f"/{bucket}/d/parts"
            assert complete(parts, begin_upload(parts, {"x-amz-meta-from": "parts", "x-amz-tagging": "from=parts"}))[0] == 200
        if not self.is_of_object:
            must("PUT", f"/{bucket}-empty")
            for name, document in SETTINGS.items():
                must("PUT", f"/{bucket}?{name}", document.encode())
        self.start = self.state()

    def fill(self, value):
        if isinstance(value, dict):
            return {name: self.fill(it) for name, it in value.items() if it is not None}
        if isinstance(value, list):
            return [self.fill(it) for it in value]
        return re.sub(r"\{(\w+)\}", lambda it: self.ids[it[1]], value) if isinstance(value, str) else value

    def plain(self, reply):
        """Without what differs from one scene to the next."""
        status, headers, text = reply
        passing = ["content-length", "date", "last-modified", "x-amz-request-id", "x-hayloft-address", "x-request-id"]
        text = f"{sorted(it for it in headers.items() if it[0] not in passing)} {text}"
        for name, value in self.ids.items():
            text = text.replace(value, name)
        return status, re.sub(r"<(RequestId|LastModified|Initiated)>.*?<|\b[0-9a-f]{16}\b", "", text)

    def state(self):
        bucket = self.ids["bucket"]
        targets = ["?versions", "?uploads"]
        if self.is_of_object:
            targets += ["/k", f"/k?uploadId={self.ids['upload']}"]
            targets += [f"/k?{name}" for name in ["acl", "tagging", "retention", "legal-hold"]]
        else:
            targets += [f"?{name}" for name in [*SETTINGS, "acl", "object-lock"]] + ["-empty?versioning"]
            targets += [f"-new?{name}" for name in ["acl", "tagging", "object-lock", "ownershipControls"]]
        return [self.plain(send("GET", f"/{bucket}{target}")) for target in targets]

    def request(self, operation, members):
        names = operation.input_shape.members
        usual = {name: value for name, value in {"Bucket": "{bucket}", "Key": "k"}.items() if name in names}
        parts = SERIALIZER.serialize_to_request(self.fill(usual | members), operation)
        target = parts["url_path"]
        if parts["query_string"]:
            target = with_parameter(target, percent_encode_sequence(parts["query_string"]))
        body = parts["body"].encode() if isinstance(parts["body"], str) else parts["body"]
        return parts["method"], target, body, {name: str(value) for name, value in parts["headers"].items()}

    def outcome(self, operation, members):
        reply = send(*self.request(operation, members))
        if self.is_creation and reply[0] == 200:
            # What an upload is begun with shows in its object.
            path, upload = f"/{self.ids['bucket']}/k", re.search("<UploadId>(.*?)<", reply[2])[1]
            must("PUT", f"{path}?uploadId={upload}&partNumber=1", b"x")
            complete(path, upload)
        return self.plain(reply), self.start if is_read(operation) else self.state()


def with_parameter(target, parameter):
    return target + ("&" if "?" in target else "?") + parameter


def is_read(operation):
    return operation.http["method"] in ("GET", "HEAD")


def any_value(shape):
    if shape.type_name == "structure":
        return {name: any_value(shape.members[name]) for name in shape.required_members}
    if shape.type_name == "list":
        return [any_value(shape.member)]
    if getattr(shape, "enum", None):
        return shape.enum[0]
    return {"string": "any", "boolean": True, "timestamp": FUTURE, "blob": b"any", "map": {"a": "b"}}.get(shape.type_name, 1)


def members_in(operation, *places):
    return {name: it for name, it in operation.input_shape.members.items() if it.serialization.get("location") in places}


def check_not_built(operation, scenes):
    shapes = operation.input_shape.members
    wanted = {*operation.input_shape.required_members, *members_in(operation, "querystring")} - {"Bucket", "Key"}
    scene = scenes["Key" in shapes]
    (status, text), state = scene.outcome(operation, {name: any_value(shapes[name]) for name in wanted})
    if status != 501 or state != scene.start:
        yield f"{operation.name} is not built, and gets {status} {text}"


def unknown_requests(operation, scene, usual):
    """The members that no table names, and some that no model has yet."""
    for name, shape in members_in(operation, "header", "headers", "querystring").items():
        if name not in HONOURED and name not in ALREADY_SO:
            yield name, scene.request(operation, usual | {name: any_value(shape)})
    method, target, body, headers = scene.request(operation, usual)
    yield "a later header", (method, target, body, headers | {"x-amz-later-feature": "on"})
    for parameter in "later", "later-feature=on", "laterFeature=on":
        yield f"?{parameter}", (method, with_parameter(target, parameter), body, headers)
    for end in re.finditer(b"</", body):
        yield f"a later element at {end.start()}", (method, target, body[: end.start()] + b"<Later/>" + body[end.start() :], headers)


def check_built(operation):
    usual, scene = BUILT[operation.name], Scene(operation)
    for what, request in unknown_requests(operation, scene, usual):
        if (status := send(*request)[0]) not in (400, 501):
            yield f"{operation.name} with {what} gets {status}"
    if scene.state() != scene.start:
        yield f"{operation.name} was refused, and changed something"

    def outcome(members):
        nonlocal scene
        scene = scene or Scene(operation)
        reply, state = scene.outcome(operation, members)
        is_changed = state != scene.start
        assert reply[0] < 400 or not is_changed, f"{operation.name} with {members} fails, and changes something"
        if is_changed or reply[0] < 400 and not is_read(operation):
            scene = None
        return reply, state, is_changed

    plain = outcome(usual)
    (status, text), _, is_changed = plain
    if status >= 300 or is_changed == is_read(operation):
        yield f"{operation.name} gets {status} {text}, and has changed something: {is_changed}"
    members = members_in(operation, "header", "headers", "querystring")
    # This also shows that two scenes compare equal, so that a difference below means something.
    if outcome(usual | {name: value for name, value in ALREADY_SO.items() if name in members}) != plain:
        yield f"{operation.name} differs with members that ask for nothing"
    for name in members.keys() & HONOURED.keys():
        beside = BESIDE.get(f"{operation.name}.{name}", BESIDE.get(name))
        without = outcome(usual | beside) if beside else plain
        result = outcome(usual | (beside or {}) | {name: HONOURED[name]})
        if result == without or result[0][0] >= 500:
            yield f"{operation.name} does not honour {name}: {result[0]}"


def main():
    shared = [Scene(MODEL.operation_model(name)) for name in ("DeleteBucket", "PutObject")]
    faults = []
    for operation in map(MODEL.operation_model, MODEL.operation_names):
        faults += check_built(operation) if operation.name in BUILT else check_not_built(operation, shared)
    assert BUILT.keys() <= set(MODEL.operation_names)
    assert not faults, "\n".join(faults)
    print(f"{len(MODEL.operation_names)} operations, of which {len(BUILT)} are built")


main()
