"""Django stores a photo and shows it, with nothing but settings to say where."""

import sys
import urllib.request

import django
from django.conf import settings
from django.core.files.base import ContentFile
from django.core.files.storage import default_storage

options = {"bucket_name": "site", "default_acl": "public-read", "querystring_auth": False, "file_overwrite": False}
settings.configure(STORAGES={"default": {"BACKEND": "storages.backends.s3.S3Storage", "OPTIONS": options}})
django.setup()

with open(sys.argv[1], "rb") as file:
    photo = file.read()
name = default_storage.save("avatars/my cat.jpg", ContentFile(photo))
assert default_storage.save(name, ContentFile(photo)) != name
shown = urllib.request.urlopen(default_storage.url(name))
assert (shown.read(), shown.headers["content-type"]) == (photo, "image/jpeg")
assert len(default_storage.listdir("avatars")[1]) == 2
default_storage.delete(name)
assert not default_storage.exists(name)
