#include "formats/pbs/manifest.h"

#include <set>

#include "formats/driver/metadata_reading.h"
#include "formats/pbs/blob.h"
#include "formats/pbs/untrusted_json.h"
#include "io/base/log.h"

namespace diskport::pbs {
namespace {

constexpr uint64_t kMaxBlobFileSize = kMiB;
constexpr size_t kMaxFiles = 256;
// This blob is the key, wrapped for a master key. It is marked as encrypted, but is not.
constexpr std::string_view kWrappedKeyName = "rsa-encrypted.key.blob";

std::vector<ListedFile> parse_files(const File& file, const SortedJson& listed) {
  if (listed.size() > kMaxFiles) fail_as_damaged(file, "it lists too many files");
  std::vector<ListedFile> files;
  std::set<std::string> parts;
  for (const SortedJson& entry : listed) {
    const ListedFile next{.name = entry.at("filename"),
                          .size = count_member(entry, "size"),
                          .checksum = entry.at("csum"),
                          .is_encrypted = text_member(entry, "crypt-mode") == "encrypt"};
    if (next.name == kWrappedKeyName || !(next.is_disk() || next.name.ends_with(".blob"))) continue;
    if (next.name.find('/') != std::string::npos || next.name.starts_with('.') ||
        next.size > kMaxReadOnlySize || next.checksum.empty() ||
        !parts.insert(next.part_name()).second)
      fail_as_damaged(file, fmt::format("its entry for {} is invalid", next.name));
    if (next.is_disk() || next.size <= kMaxBlobFileSize) files.push_back(next);
  }
  std::ranges::stable_partition(files, &ListedFile::is_disk);
  return files;
}

}  // namespace

std::string ListedFile::part_name() const {
  const std::string stem = name.substr(0, name.rfind('.'));
  return is_disk() && stem.ends_with(".img") ? stem.substr(0, stem.rfind('.')) : stem;
}

Task<std::string> read_blob_file(File& file, const Key* key, std::string_view checksum) {
  if (file.size() > kMaxBlobFileSize) fail_as_damaged(file, "it is too large");
  ByteVector stored = co_await read_metadata(file, 0, file.size(), "content");
  if (!checksum.empty() && hex_of(sha256_of({stored})) != checksum)
    fail_as_damaged(file, "it is not the file that the manifest lists");
  const Buffer content(kMaxBlobFileSize);
  try {
    co_return std::string(
        as_text(content.bytes().first(decode_blob(stored, key, content.bytes()))));
  } catch (const BadBlob& fault) {
    fail_as_damaged(file, fmt::format("it {}", fault.what()));
  }
}

Task<Manifest> Manifest::read(File& file) {
  if (!file.name().ends_with(kManifestName)) {
    fail(ENOTSUP,
         "{}: it is only one file of a Proxmox Backup Server datastore; give the directory of a "
         "snapshot, or use `proxmox-backup-debug recover index` if that is unfinished and lacks {}",
         file.name(), kManifestName);
  }
  const std::string text = co_await read_blob_file(file, nullptr);
  co_return parse(file, text);
}

Manifest Manifest::parse(const File& file, std::string_view text) {
  Manifest manifest;
  try {
    SortedJson json = parse_json(text);
    manifest.backup_type = json.at("backup-type");
    manifest.backup_id = json.at("backup-id");
    manifest.backup_time = static_cast<int64_t>(count_member(json, "backup-time"));
    manifest.files = parse_files(file, json.at("files"));
    manifest.signature = text_member(json, "signature");
    SortedJson& unprotected = json["unprotected"];
    manifest.key_fingerprint = fingerprint_member(unprotected, "key-fingerprint");
    manifest.notes = text_member(unprotected, "notes");
    manifest.verify_state = text_member(unprotected["verify_state"], "state");
    json.erase("signature");
    json.erase("unprotected");
    manifest.signed_text = json.dump();
  } catch (const SortedJson::exception& error) {
    fail_as_damaged(file, fmt::format("it is no valid manifest ({})", error.what()));
  }
  if (std::ranges::none_of(manifest.files, &ListedFile::is_disk)) {
    fail(
        ENOTSUP,
        "{}: this backup of {}/{} holds files and no disk; restore them with proxmox-backup-client",
        file.name(), manifest.backup_type, manifest.backup_id);
  }
  return manifest;
}

std::shared_ptr<const Key> Manifest::authenticate(const File& file, Keyring& keyring) const {
  const std::string key_name =
      key_fingerprint.empty() ? "a key" : "the key " + short_fingerprint(key_fingerprint);
  if (signature.empty()) {
    if (is_encrypted())
      fail_as_damaged(file, "it is encrypted, but its signature has been removed");
    if (!keyring.key_files().empty())
      log::warning("{}: it is neither encrypted nor signed, so no key vouches for it", file.name());
    return nullptr;
  }
  if (keyring.key_files().empty()) {
    if (is_encrypted())
      fail(ENOKEY, "{}: it is encrypted with {}; {}", file.name(), key_name, Remedy::kKeyFile);
    log::info("{}: it is signed with {}; to verify that, {}", file.name(), key_name,
              Remedy::kKeyFile);
    return nullptr;
  }
  for (const std::filesystem::path& path : keyring.key_files()) {
    std::shared_ptr<const Key> key = Key::load(path, keyring, key_fingerprint);
    if (!key) continue;
    if (key->signature_of(signed_text) == signature) return key;
    if (key->fingerprint() == key_fingerprint)
      fail_as_damaged(file, "its signature is wrong, so it has been changed since the backup");
  }
  fail(EKEYREJECTED, "{}: wrong key: it needs {}, which is not in {}; {}", file.name(), key_name,
       keyring.key_files().size() == 1 ? keyring.key_files().front().native()
                                       : "any of the key files",
       Remedy::kKeyFile);
}

}  // namespace diskport::pbs
