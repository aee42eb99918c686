#pragma once

#include <filesystem>
#include <functional>
#include <memory>

#include "io/crypto/secret.h"

namespace diskport {

struct PassphraseOptions {
  std::vector<std::filesystem::path> files;              // Each is tried on each encrypted layer.
  std::vector<std::shared_ptr<const Secret>> secrets{};  // So is each of these, exactly as it is.
  std::vector<std::filesystem::path> key_files{};  // These have keys in the form of some format.
  bool may_prompt = true;  // Ask if there is no file and stdin is a terminal.
  // If this is set, keyrings that are used one after another keep here what they have fetched.
  std::shared_ptr<std::vector<Secret>> known{};
};

// The passphrases for one chain of images, fetched when first needed. Its calls may block.
class Keyring {
 public:
  using Attempt = std::function<bool(ConstBytes passphrase)>;

  explicit Keyring(PassphraseOptions options)
      : options_(std::move(options)),
        known_(options_.known ? options_.known : std::make_shared<std::vector<Secret>>()) {}

  const std::vector<std::filesystem::path>& key_files() const { return options_.key_files; }
  // Reads the files, unless that has been done. The other calls do so when they need to.
  void load_given();
  // Offers passphrases until `attempt` accepts one. Fails if there is none, or none is accepted.
  void unlock(const std::string& image_name, const Attempt& attempt,
              std::string_view if_wrong = "it opens no key slot");
  // Returns the passphrase for an image that has nothing to verify one with. Fails if there are
  // several files to choose from.
  Secret unverifiable(const std::string& image_name);
  // Returns the passphrase for a new image, which is the last that has unlocked one, or else the
  // first that is given. If it has to prompt, it asks twice.
  Secret choose(const std::string& image_name);

 private:
  size_t given_count() const { return options_.files.size() + options_.secrets.size(); }
  void require_terminal(const std::string& image_name) const;

  const PassphraseOptions options_;
  const std::shared_ptr<std::vector<Secret>> known_;
};

}  // namespace diskport
