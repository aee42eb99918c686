#include "io/remote/http/transfer.h"

#include "io/base/environment.h"
#include "io/base/text.h"
#include "io/remote/http/aws_signature.h"
#include "io/remote/retry.h"

namespace diskport {
namespace {

constexpr size_t kMaxHeaderBytes = 256 * kKiB;
constexpr size_t kMaxErrorPage = 16 * kKiB;
constexpr long kReceiveBufferSize = 256 * kKiB;

}  // namespace

template <typename Value>
void Transfer::set(CURLoption option, Value value) {
  if (const CURLcode result = curl().curl_easy_setopt(handle(), option, value);
      result != CURLE_OK) {
    fail(EINVAL, "{}: libcurl refuses its option {} ({}); it must be version 7.88 or later", name_,
         static_cast<int>(option), curl().curl_easy_strerror(result));
  }
}

Transfer::Transfer(const std::string& name, const HttpRequest& request, HostRange range,
                   const RemoteOptions& options, BodyReader& reader)
    : name_(name), reader_(reader) {
  set(CURLOPT_URL, request.url.target().c_str());
  // A key in S3 may have "." and ".." as components.
  set(CURLOPT_PATH_AS_IS, 1L);
  if (range.length != 0)
    set(CURLOPT_RANGE, fmt::format("{}-{}", range.offset, range.end().value() - 1).c_str());
  // HTTP/2 would put all requests on one connection, which is slower than many.
  set(CURLOPT_HTTP_VERSION, static_cast<long>(CURL_HTTP_VERSION_1_1));
  set(CURLOPT_USERAGENT, "diskport");
  set(CURLOPT_NOSIGNAL, 1L);
  // Without this, ending a transfer would wait for its name look-up.
  set(CURLOPT_QUICK_EXIT, 1L);
  set(CURLOPT_TCP_KEEPALIVE, 1L);
  set(CURLOPT_BUFFERSIZE, kReceiveBufferSize);
  set(CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L);
  set(CURLOPT_ERRORBUFFER, error_text_.data());
  set(CURLOPT_HEADERFUNCTION, &on_bytes<&Transfer::take_header>);
  set(CURLOPT_HEADERDATA, this);
  set(CURLOPT_WRITEFUNCTION, &on_bytes<&Transfer::take_body>);
  set(CURLOPT_WRITEDATA, this);
  add_header("Accept-Encoding: identity");
  set_credentials(request);
  set(CURLOPT_HTTPHEADER, headers_.get());
  set_authorities(options);
}

void Transfer::add_header(const std::string& line) {
  curl_slist* list = allocated(curl().curl_slist_append(headers_.get(), line.c_str()));
  if (!headers_) headers_.reset(list);
}

void Transfer::set_credentials(const HttpRequest& request) {
  const HttpCredentials& credentials = request.credentials;
  if (!credentials.aws_region.empty()) {
    for (const std::string& line : aws_signature_headers(request, std::time(nullptr)))
      add_header(line);
    return;
  }
  if (!credentials.user.empty()) {
    set(CURLOPT_USERNAME, credentials.user.c_str());
    if (!credentials.password.empty()) set(CURLOPT_PASSWORD, credentials.password.c_str());
  }
  if (!request.uses_netrc || !credentials.password.empty()) return;
  set(CURLOPT_NETRC, static_cast<long>(CURL_NETRC_OPTIONAL));
  if (const std::string file = environment_variable("NETRC"); !file.empty())
    set(CURLOPT_NETRC_FILE, file.c_str());
}

// The system's authorities are both in a bundle and in a directory. A file takes the place of the
// bundle, so the directory keeps them trusted. Without a file, the directory is left out, because
// only then does libcurl parse the bundle once and not for each connection.
void Transfer::set_authorities(const RemoteOptions& options) {
  std::string file = options.ca_file;
  if (file.empty()) file = environment_variable("CURL_CA_BUNDLE");
  if (file.empty()) file = environment_variable("SSL_CERT_FILE");
  const std::string directory = environment_variable("SSL_CERT_DIR");
  if (!file.empty()) set(CURLOPT_CAINFO, file.c_str());
  if (!directory.empty()) set(CURLOPT_CAPATH, directory.c_str());
  if (file.empty() && directory.empty()) set(CURLOPT_CAPATH, static_cast<const char*>(nullptr));
}

// An exception must not pass through libcurl, which is written in C.
template <bool (Transfer::*kTake)(std::string_view)>
size_t Transfer::on_bytes(char* data, size_t size, size_t count, void* self) {
  Transfer& transfer = *static_cast<Transfer*>(self);
  try {
    if ((transfer.*kTake)({data, size * count})) return size * count;
  } catch (...) {
    transfer.failure_ = std::current_exception();
  }
  return CURL_WRITEFUNC_ERROR;
}

bool Transfer::take_header(std::string_view line) {
  header_bytes_ += line.size();
  if (header_bytes_ > kMaxHeaderBytes) throw TransientFailure("the reply's headers do not end");
  // What comes after the body has begun is a trailer, and has not been checked by the reader.
  if (body_ != Body::kNotBegun) return true;
  if (line.starts_with("HTTP/")) {
    reply_ = {};
    curl().curl_easy_getinfo(handle(), CURLINFO_RESPONSE_CODE, &reply_.status);
  } else if (const size_t colon = line.find(':'); colon != std::string_view::npos) {
    std::string& value = reply_.headers[lower_case(line.substr(0, colon))];
    (value += value.empty() ? "" : ", ") += trimmed(line.substr(colon + 1));
  }
  return true;
}

void Transfer::begin_body() {
  // S3 may keep "aws-chunked" from the upload, although it has removed that framing.
  const std::string coding = lower_case(reply_.header("content-encoding"));
  const std::string framing = lower_case(reply_.header("transfer-encoding"));
  // S3 and Apache also call the bytes of a compressed file encoded.
  const bool is_stored_so = ((coding == "gzip" || coding == "x-gzip") &&
                             (name_.ends_with(".gz") || name_.ends_with(".tgz"))) ||
                            (coding == "zstd" && name_.ends_with(".zst"));
  const bool is_plain =
      coding.empty() || coding == "identity" || coding == "aws-chunked" || is_stored_so;
  if (!is_plain || (!framing.empty() && framing != "chunked")) {
    fail(EIO,
         "{}: the reply is encoded as \"{}\", so it is not the file's own bytes; turn off "
         "compression for this file on the server or the proxy",
         name_, is_plain ? framing : coding);
  }
  body_ = reader_.begin(reply_) ? Body::kWanted : Body::kUnwanted;
}

bool Transfer::take_body(std::string_view bytes) {
  if (!reply_.is_success()) {
    reply_.error_page += bytes;
    if (reply_.error_page.size() > kMaxErrorPage) body_ = Body::kUnwanted;
  } else {
    if (body_ == Body::kNotBegun) begin_body();
    if (body_ == Body::kWanted) reader_.take(as_bytes(bytes));
    received_ += bytes.size();
  }
  return body_ != Body::kUnwanted;
}

HttpReply Transfer::finish(CURLcode result) {
  if (failure_) std::rethrow_exception(failure_);
  if (result != CURLE_OK && body_ != Body::kUnwanted) fail_for(result);
  if (reply_.is_success() && body_ == Body::kNotBegun) begin_body();
  if (body_ == Body::kWanted) reader_.end();
  const char* redirect = nullptr;
  curl().curl_easy_getinfo(handle(), CURLINFO_REDIRECT_URL, &redirect);
  if (redirect != nullptr) reply_.redirect = redirect;
  curl_off_t seconds = 0;
  curl().curl_easy_getinfo(handle(), CURLINFO_RETRY_AFTER, &seconds);
  reply_.retry_after = std::chrono::seconds(std::max<curl_off_t>(seconds, 0));
  return std::move(reply_);
}

void Transfer::fail_for(CURLcode result) const {
  const std::string cause =
      error_text_.front() != '\0' ? error_text_.data() : curl().curl_easy_strerror(result);
  // libcurl quotes the proxy's URL here, with its password.
  if (cause.starts_with("Unsupported proxy"))
    fail(EINVAL, "{}: the proxy's URL is not valid; correct http_proxy, https_proxy or all_proxy",
         name_);
  if (result == CURLE_SSL_CONNECT_ERROR && cause.ends_with("wrong version number"))
    fail(EPROTO, "{}: the server does not speak TLS on this port; check the port, or write http://",
         name_);
  switch (result) {
    case CURLE_OUT_OF_MEMORY: throw std::bad_alloc();
    case CURLE_PEER_FAILED_VERIFICATION:
      fail(EACCES,
           "{}: the server's certificate is not trusted ({}); use the host name that it is for, "
           "and for a private authority {}",
           name_, cause, Remedy::kCaFile);
    case CURLE_SSL_CACERT_BADFILE:
      fail(EINVAL,
           "{}: {}; the authorities must be in a readable PEM file, by default that of "
           "the package ca-certificates",
           name_, cause);
    case CURLE_URL_MALFORMAT: fail(EINVAL, "{}: {}; correct the URL", name_, cause);
    default: throw TransientFailure(cause);
  }
}

}  // namespace diskport
