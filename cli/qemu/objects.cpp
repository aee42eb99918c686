#include "cli/qemu/objects.h"

namespace diskport {
namespace {

Secret take_secret(QemuOptions& options) {
  const std::optional<std::string> data = options.take("data");
  const std::optional<std::string> file = options.take("file");
  const bool is_base64 = parse_choice<bool>(options.take("format").value_or("raw"),
                                            {{"raw", false}, {"base64", true}});
  options.refuse_rest();
  if (data.has_value() == file.has_value()) fail(EINVAL, "a secret needs either data= or file=");
  Secret secret = data ? Secret(as_bytes(*data)) : read_secret_file(*file);
  if (!is_base64) return secret;
  std::optional<Secret> decoded = decode_base64(as_text(secret.bytes()));
  if (!decoded)
    fail(EINVAL, "the secret is not valid base64; correct it, or leave out format=base64");
  return std::move(*decoded);
}

TlsConfig take_tls_credentials(QemuOptions& options, bool are_certificates) {
  const std::filesystem::path directory = options.take("dir").value_or("");
  // Unlike diskport's own flag, QEMU's option is on by default.
  const bool verify_peer = options.take_switch("verify-peer").value_or(true);
  if (options.take("endpoint").value_or("server") != "server") fail(EINVAL, "give endpoint=server");
  options.take_switch("sanity-check");
  options.refuse_rest();
  if (directory.empty()) fail(EINVAL, "give the directory of the credentials with dir=");
  TlsConfig tls;
  if (are_certificates) {
    tls.certificates = directory;
    tls.verify_peer = verify_peer;
  } else {
    tls.psk_file = directory / "keys.psk";
  }
  return tls;
}

}  // namespace

void QemuObjects::add(const std::string& definition) {
  QemuOptions options = definition.starts_with('{')
                            ? QemuOptions::from_json(definition)
                            : QemuOptions::from_list(definition, "qom-type");
  const std::string type = options.take("qom-type").value_or("");
  if (type != "secret" && type != "tls-creds-x509" && type != "tls-creds-psk") {
    fail(ENOTSUP, "the type \"{}\" is not supported; use {}", type,
         type.starts_with("authz") ? "allow-read and allow-write in a configuration file"
                                   : "secret, tls-creds-x509 or tls-creds-psk");
  }
  const std::string id = options.take("id").value_or("");
  if (id.empty() || secrets_.contains(id) || tls_credentials_.contains(id))
    fail(EINVAL, "give each object an ID of its own, with id=");
  if (type == "secret") {
    secrets_[id] = std::make_shared<const Secret>(take_secret(options));
  } else {
    tls_credentials_[id] = take_tls_credentials(options, type == "tls-creds-x509");
  }
}

std::shared_ptr<const Secret> QemuObjects::secret(const std::string& id) const {
  if (!secrets_.contains(id))
    fail(ENOENT, "there is no secret \"{0}\"; add --object secret,id={0},file=FILE", id);
  return secrets_.at(id);
}

const TlsConfig& QemuObjects::tls_credentials(const std::string& id) const {
  if (!tls_credentials_.contains(id))
    fail(ENOENT, "there are no TLS credentials \"{0}\"; add --object tls-creds-x509,id={0},dir=DIR",
         id);
  return tls_credentials_.at(id);
}

}  // namespace diskport
