#pragma once

#include <filesystem>
#include <functional>

#include "io/crypto/secret.h"

namespace diskport {

struct PassphraseOptions {
  std::vector<std::filesystem::path> files;  // each is tried on each encrypted layer
  bool may_prompt = true;                    // when there is no file, and stdin is a terminal
};

// The passphrases for one chain of images, fetched when first needed. Its calls may block.
class Keyring {
 public:
  using Attempt = std::function<bool(ConstBytes passphrase)>;

  explicit Keyring(PassphraseOptions options) : options_(std::move(options)) {}

  // Offers passphrases until `attempt` takes one. Fails if none is to be had, or none is taken.
  void unlock(const std::string& image_name, const Attempt& attempt);
  // For an image that takes any passphrase, and turns a wrong one into garbage.
  Secret unverifiable(const std::string& image_name);
  // For a new image. A prompt asks twice.
  Secret choose(const std::string& image_name);

 private:
  void read_files();
  void require_terminal(const std::string& image_name) const;

  const PassphraseOptions options_;
  std::vector<Secret> known_;
};

}  // namespace diskport
