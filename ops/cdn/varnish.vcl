# Varnish as a cache in front of Hayloft.
vcl 4.1;

backend hayloft {
    .host = "127.0.0.1";
    .port = "8080";
}

acl purgers {
    "127.0.0.0"/8;
}

sub vcl_recv {
    # Drops every spelling and size of one address: curl -X BAN -H 'Surrogate-Key: 3-1f4a' URL
    if (req.method == "BAN") {
        if (client.ip !~ purgers || req.http.Surrogate-Key !~ "^[0-9]+-[0-9a-f]+$") {
            return (synth(403));
        }
        ban("obj.http.Surrogate-Key == " + req.http.Surrogate-Key);
        return (synth(200));
    }
    if (req.url !~ "^/blobs/" || (req.method != "GET" && req.method != "HEAD")) {
        return (pass);
    }
    # An address needs neither these nor a query, and they would only split the cache.
    unset req.http.Cookie;
    unset req.http.Authorization;
    set req.url = regsub(req.url, "\?.*", "");
    return (hash);
}

sub vcl_backend_response {
    # Nothing is served past its expiry, and it is kept for a day so that it can be revalidated.
    set beresp.grace = 0s;
    set beresp.keep = 1d;
    set beresp.http.X-Revalidated = beresp.was_304;
}

sub vcl_deliver {
    if (obj.hits > 0) {
        set resp.http.X-Cache = "HIT";
    } else if (resp.http.X-Revalidated == "true") {
        set resp.http.X-Cache = "REVALIDATED";
    } else {
        set resp.http.X-Cache = "MISS";
    }
    unset resp.http.X-Revalidated;
    unset resp.http.Surrogate-Key;
}
