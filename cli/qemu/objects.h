#pragma once

#include <memory>

#include "cli/qemu/qemu_options.h"
#include "io/crypto/secret.h"
#include "server/tls/tls_config.h"

namespace diskport {

// The secrets and TLS credentials that --object has defined, by their IDs. Failures throw Error.
class QemuObjects {
 public:
  // `definition` is a list such as "secret,id=key,file=FILE", or the same in JSON. A secret's file
  // is read now. May block.
  void add(const std::string& definition);

  std::shared_ptr<const Secret> secret(const std::string& id) const;
  const TlsConfig& tls_credentials(const std::string& id) const;

 private:
  std::map<std::string, std::shared_ptr<const Secret>> secrets_;
  std::map<std::string, TlsConfig> tls_credentials_;
};

}  // namespace diskport
