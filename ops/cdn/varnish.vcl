# Varnish as a cache in front of Hayloft. Start it with the parameters in varnish.conf.
vcl 4.1;

import std;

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
    # Varnish itself refuses a chunked body's trailers, which can hold its digest.
    if (req.restarts > 0 || req.http.Transfer-Encoding) {
        return (pipe);
    }
    if (req.url !~ "^/blobs/" || req.url ~ "[?&]download" || (req.method != "GET" && req.method != "HEAD")) {
        return (pass);
    }
    # An address needs neither these nor a query, and they would only split the cache.
    unset req.http.Cookie;
    unset req.http.Authorization;
    set req.url = regsub(req.url, "\?.*", "");
    return (hash);
}

# The path as it was written, which is what Hayloft is asked for, and not the host.
sub vcl_hash {
    hash_data(req.url);
    return (lookup);
}

sub vcl_backend_response {
    # Varnish fetches a whole body into memory, even one that it does not keep.
    if (bereq.method == "GET" && std.integer(beresp.http.Content-Length, 0) > 16 * 1024 * 1024) {
        return (error);
    }
    # Bytes that were stored as gzip are neither checked nor decoded.
    set beresp.filters = "";
    # Nothing is served past its expiry, and it is kept for a day so that it can be revalidated.
    set beresp.grace = 0s;
    set beresp.keep = 1d;
    set beresp.http.X-Revalidated = beresp.was_304;
}

# A read that is too large for Varnish, in its body or its headers, is tried again through a pipe.
sub vcl_backend_error {
    set beresp.http.X-Unfetched = "true";
}

sub vcl_deliver {
    if (resp.http.X-Unfetched && (req.method == "GET" || req.method == "HEAD")) {
        return (restart);
    }
    unset resp.http.X-Unfetched;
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
