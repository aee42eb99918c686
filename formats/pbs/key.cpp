#include "formats/pbs/key.h"

#include "formats/pbs/untrusted_json.h"
#include "io/base/byte_reader.h"
#include "io/base/environment.h"
#include "io/base/error.h"
#include "io/crypto/gcm.h"

namespace diskport::pbs {
namespace {

// Proxmox's client allows the same memory. Its defaults are 64 MiB and 65,535 iterations.
constexpr uint64_t kMaxScryptMemory = 1025 * kMiB;
constexpr uint64_t kMaxScryptParallelism = 16;
constexpr uint64_t kMaxIterations = 10'000'000;

struct WrappedKey {
  std::array<uint8_t, 16> iv;
  GcmTag tag;
  std::array<uint8_t, kGcmKeySize> key;
};

const Digest& sha256() {
  static const Digest digest("sha256", "");
  return digest;
}

[[noreturn]] void refuse_key_file(const std::string& name, std::string_view cause) {
  fail(EINVAL,
       "{}: it is not a key file of Proxmox Backup Server ({}); use a copy of "
       "/etc/pve/priv/storage/STORAGE.enc or of encryption-key.json",
       name, cause);
}

SortedJson parse_key_file(const std::string& name, std::string_view content) {
  // A key that was printed on paper has lines of text around it.
  const std::string_view text = plain_text(content, name);
  const size_t start = std::min(text.find('{'), text.size());
  try {
    return parse_json(text.substr(start, text.rfind('}') + 1 - start));
  } catch (const SortedJson::exception&) {
    // The library's message may quote the key.
    refuse_key_file(name, "it is not valid JSON");
  }
}

bool may_have_fingerprint(const SortedJson& key_file, const std::string& wanted) {
  const std::string stated = fingerprint_member(key_file, "fingerprint");
  return stated.empty() || wanted.empty() || stated == wanted;
}

Secret base64_member(const std::string& name, const SortedJson& object, const char* key) {
  std::optional<Secret> bytes = decode_base64(object.at(key).get_ref<const std::string&>());
  if (!bytes) refuse_key_file(name, fmt::format("\"{}\" is not in base64", key));
  return std::move(*bytes);
}

Secret derive_wrapping_key(const std::string& name, const SortedJson& kdf, ConstBytes passphrase) {
  if (kdf.contains("PBKDF2")) {
    const auto iterations = count_member(kdf.at("PBKDF2"), "iter");
    if (iterations == 0 || iterations > kMaxIterations)
      refuse_key_file(name, "it asks for too much work");
    return sha256().pbkdf2(passphrase, base64_member(name, kdf.at("PBKDF2"), "salt").bytes(),
                           static_cast<uint32_t>(iterations), kGcmKeySize);
  }
  const SortedJson& settings = kdf.at("Scrypt");
  const ScryptCost cost{count_member(settings, "n"), count_member(settings, "r"),
                        count_member(settings, "p")};
  std::optional<Secret> key;
  if (cost.p <= kMaxScryptParallelism)
    key = scrypt(passphrase, base64_member(name, settings, "salt").bytes(), cost, kMaxScryptMemory,
                 kGcmKeySize);
  if (!key) refuse_key_file(name, "it asks for too much work");
  return std::move(*key);
}

Secret unwrap_key(const std::string& name, const SortedJson& json, Keyring& keyring) {
  Secret data = base64_member(name, json, "data");
  const bool is_wrapped = json.contains("kdf") && !json.at("kdf").is_null();
  if (data.size() != (is_wrapped ? sizeof(WrappedKey) : kGcmKeySize))
    refuse_key_file(name, "its key has the wrong length");
  if (!is_wrapped) return data;

  const auto wrapped = ByteReader(data.bytes()).take<WrappedKey>();
  Secret key;
  const auto attempt = [&](ConstBytes passphrase) {
    key = Secret(ConstBytes(wrapped.key));
    return decrypt_gcm(derive_wrapping_key(name, json.at("kdf"), passphrase).bytes(), wrapped.iv,
                       wrapped.tag, key.bytes());
  };
  const std::string from_environment = environment_variable("PBS_ENCRYPTION_PASSWORD");
  if (!from_environment.empty() && attempt(as_bytes(from_environment))) return key;
  try {
    keyring.unlock(name, attempt);
  } catch (const Error& error) {
    Message message = error.message();
    if (error.code() == EKEYREJECTED)
      message = Message::of("{}: wrong passphrase; give the one that the key was made with", name);
    std::string& end = message.remedy.empty() ? message.cause : message.remedy;
    if (!from_environment.empty()) end += ", since PBS_ENCRYPTION_PASSWORD is not its passphrase";
    if (const std::string hint = text_member(json, "hint"); !hint.empty())
      end += " (its hint is \"" + hint + "\")";
    throw Error(error.code(), message);
  }
  return key;
}

}  // namespace

Sha256 sha256_of(std::initializer_list<ConstBytes> inputs) {
  return ByteReader(sha256().of(inputs).bytes()).take<Sha256>();
}

Key::Key(Secret key)
    : key_(std::move(key)),
      id_key_(sha256().pbkdf2(key_.bytes(), as_bytes("_id_key"), 10, kGcmKeySize)) {}

std::shared_ptr<const Key> Key::load(const std::filesystem::path& path, Keyring& keyring,
                                     const std::string& wanted) {
  return parse(path, as_text(read_secret_file(path).bytes()), keyring, wanted);
}

std::shared_ptr<const Key> Key::parse(const std::string& name, std::string_view content,
                                      Keyring& keyring, const std::string& wanted) {
  const SortedJson json = parse_key_file(name, content);
  if (!may_have_fingerprint(json, wanted)) return nullptr;
  try {
    auto key = std::make_shared<const Key>(unwrap_key(name, json, keyring));
    if (!may_have_fingerprint(json, key->fingerprint()))
      refuse_key_file(name, "its key contradicts its fingerprint");
    return key;
  } catch (const SortedJson::exception&) {
    refuse_key_file(name, "a member is missing or has the wrong type");
  }
}

bool Key::may_be_in(const std::filesystem::path& path, const std::string& wanted) {
  return may_have_fingerprint(parse_key_file(path, as_text(read_secret_file(path).bytes())),
                              wanted);
}

std::string Key::fingerprint() const {
  return hex_of(digest_of(sha256_of({as_bytes("Proxmox Backup Encryption Key Fingerprint")})));
}

std::string Key::signature_of(std::string_view canonical_json) const {
  return hex_of(sha256().hmac(id_key_.bytes(), as_bytes(canonical_json)).bytes());
}

std::string short_fingerprint(std::string_view fingerprint) {
  std::string text;
  for (size_t at = 0; at < std::min<size_t>(fingerprint.size(), 16); at += 2)
    (text += at == 0 ? "" : ":") += fingerprint.substr(at, 2);
  return text;
}

}  // namespace diskport::pbs
