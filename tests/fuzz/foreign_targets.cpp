// The read-only formats. A fuzzer cannot guess a checksum, so most targets correct those first.
#include <map>
#include <nlohmann/json.hpp>
#include <numeric>

#include "formats/block/raw_layer.h"
#include "formats/commands/description.h"
#include "formats/container/ovf.h"
#include "formats/image/opened_image.h"
#include "formats/pbs/chunked_disk.h"
#include "io/async/runtime.h"
#include "io/async/scheduler.h"
#include "io/base/byte_reader.h"
#include "io/base/compression.h"
#include "io/base/text.h"
#include "io/file/joined_file.h"
#include "io/local/local_location.h"
#include "io/stream/sequential_stream.h"
#include "tests/fuzz/disk_use.h"
#include "tests/fuzz/targets.h"

namespace diskport::test {
namespace {

// Returns a directory in memory. The location that it needs only lends it a name.
std::shared_ptr<MemberSet> new_directory() {
  static const LocationPtr kRoot = LocalLocation::find("/dev/null");
  return std::make_shared<MemberSet>(kRoot);
}

Task<> open_and_use(const Location& location, const OpenOptions& options) {
  const ProbedFile probed = co_await probe_top_file(location, options);
  Json info;
  if (probed.driver->as_container() == nullptr) co_await describe_file(probed, options, info);
  const OpenedImage image = co_await open_image(location, options);
  for (size_t part = 0; part < std::min<size_t>(image.parts.size(), 4); ++part)
    co_await use_disk(*image.parts[part].disk);
}

// Opens `top` with and without salvaging, beside a file named "other" that it may refer to.
Task<> use_foreign(std::string format, std::shared_ptr<File> top, ConstBytes other = {}) {
  const std::shared_ptr<MemberSet> directory = new_directory();
  directory->add({"top", std::move(top)});
  directory->add({"other", file_of(other)});
  directory->add({"other.vdi", file_of(other)});
  const LocationPtr location = directory->locate("top");
  OpenOptions options;
  options.format = std::move(format);
  options.index.use_cache = false;
  options.passphrases.may_prompt = false;
  co_await try_to(open_and_use(*location, options));
  options.salvage = true;
  co_await open_and_use(*location, options);
}

// The input is two files if it has this separator.
Task<> use_pair(std::string format, ConstBytes input) {
  constexpr std::string_view kSeparator = "<other>";
  const size_t end = std::min(as_text(input).find(kSeparator), input.size());
  return use_foreign(std::move(format), file_of(input.first(end)),
                     input.subspan(std::min(end + kSeparator.size(), input.size())));
}

uint32_t sum_of(ConstBytes bytes) {
  return std::accumulate(bytes.begin(), bytes.end(), uint32_t{0});
}

void seal_vhd_structure(Bytes rest, std::string_view cookie, size_t size, size_t field) {
  if (rest.size() < size || !as_text(rest).starts_with(cookie)) return;
  zero_bytes(rest.subspan(field, sizeof(Be32)));
  copy_bytes(bytes_of(Be32(~sum_of(rest.first(size)))), rest.subspan(field));
}

void seal_vhdx_structure(Bytes structure) {
  zero_bytes(structure.subspan(4, sizeof(Le32)));
  copy_bytes(bytes_of(Le32(crc32c_of(structure))), structure.subspan(4));
}

// Answers each request for a chunk with the same bytes.
class OneChunk final : public DatastoreFiles {
 public:
  explicit OneChunk(ConstBytes chunk) : chunk_(chunk) {}

  std::shared_ptr<File> open(const std::string& /*name*/) const override { return file_of(chunk_); }
  std::vector<std::string> names_in(const std::string& /*directory*/) const override { return {}; }
  std::string directory() const override { return ""; }
  void require_chunks_allowed(const std::string& /*directory*/) const override {}
  Task<Buffer> read_chunk(std::string /*name*/, uint64_t /*max_size*/) const override {
    co_return Buffer::copy_of(chunk_);
  }

 private:
  const ConstBytes chunk_;
};

// The input is the disk's size, the chunk size, and a blob. Each digest is that of the blob's
// payload.
Task<> use_pbs_index(ConstBytes input) {
  constexpr size_t kMaxChunks = 64;
  ByteReader reader(input);
  const auto sizes = reader.take<std::array<Le64, 2>>();
  ByteVector blob;
  append(blob, reader.take(reader.remaining()));
  if (blob.size() < 12 || sizes[1] == 0 || sizes[1] > kMiB) co_return;
  copy_bytes(bytes_of(Le32(crc32_of(ConstBytes(blob).subspan(12)))), Bytes(blob).subspan(8));
  ByteVector index(4 * kKiB);
  const pbs::Sha256 digest = pbs::sha256_of({ConstBytes(blob).subspan(12)});
  for (uint64_t chunk = 0; chunk < std::min(divide_up(sizes[0], sizes[1]), kMaxChunks); ++chunk)
    append(index, digest);
  const pbs::Sha256 checksum = pbs::sha256_of({ConstBytes(index).subspan(4 * kKiB)});
  copy_bytes(bytes_of(Be64(0x2f7f41ed91fd0fcd)), index);
  copy_bytes(checksum, Bytes(index).subspan(32));
  copy_bytes(bytes_of(sizes), Bytes(index).subspan(64));

  const pbs::ListedFile listed{"a.fidx", sizes[0], hex_of(checksum)};
  const pbs::ChunkStore store{std::make_shared<OneChunk>(blob), ""};
  const OpenContext context{.cache = Scheduler::current().runtime().cache};
  std::shared_ptr<const pbs::Key> key;
  if (sizes[0] % 2 == 1) key = std::make_shared<pbs::Key>(Secret(32));
  const auto file = file_of(index);
  const std::shared_ptr<File> disk =
      co_await pbs::open_chunked_disk(*file, listed, store, key, context);
  co_await use_layer(std::make_shared<RawLayer>(disk, false));
}

Task<> use_pbs_json(ConstBytes input) {
  Keyring keyring({.files = {}, .may_prompt = false});
  if (as_text(input).find("\"data\"") != std::string_view::npos) {
    pbs::Key::parse("key", as_text(input), keyring, "");
  } else {
    const auto file = file_of(input);
    pbs::Manifest::parse(*file, as_text(input)).authenticate(*file, keyring);
  }
  co_return;
}

}  // namespace

Task<> fuzz_vmdk(ConstBytes input) { return use_pair("vmdk", input); }

Task<> fuzz_vdi(ConstBytes input) { return use_pair("vdi", input); }

Task<> fuzz_vhd(ConstBytes input) {
  ByteVector image(input.begin(), input.end());
  for (size_t at = 0; at < image.size(); ++at) {
    if (image[at] != 'c') continue;
    seal_vhd_structure(Bytes(image).subspan(at), "conectix", 512, 64);
    seal_vhd_structure(Bytes(image).subspan(at), "cxsparse", 1024, 36);
  }
  co_await use_pair("vpc", image);
}

// A VHDX takes megabytes, so the input has only the start of each structure, and then the log.
Task<> fuzz_vhdx(ConstBytes input) {
  struct Place {
    uint64_t offset;
    uint64_t given;
    uint64_t sealed;
  };
  static constexpr std::array kPlaces{Place{0, 8, 0},
                                      Place{64 * kKiB, 80, 4 * kKiB},
                                      Place{192 * kKiB, 112, 64 * kKiB},
                                      Place{2 * kMiB, 256, 0},
                                      Place{(2 * kMiB) + (64 * kKiB), 512, 0},
                                      Place{3 * kMiB, 64, 0},
                                      Place{3 * kMiB + kKiB, 8, 0},
                                      Place{4 * kMiB, 64, 0}};
  std::map<uint64_t, ByteVector> parts;
  ByteReader reader(input);
  for (const Place& place : kPlaces) {
    ByteVector& part = parts[place.offset];
    append(part, reader.take(place.given));
    part.resize(std::max(place.given, place.sealed));
    if (place.sealed != 0) seal_vhdx_structure(part);
  }
  ByteVector& log = parts[kMiB];
  append(log, reader.take(std::min(reader.remaining(), 64 * kKiB)));
  for (size_t at = 0; at + (4 * kKiB) <= log.size(); at += 4 * kKiB) {
    const uint64_t length = ByteReader(ConstBytes(log).subspan(at + 8)).take<Le32>();
    if (as_text(log).substr(at).starts_with("loge") && length >= 8 && fits(at, length, log.size()))
      seal_vhdx_structure(Bytes(log).subspan(at, length));
  }
  parts[16 * kMiB];
  std::vector<FilePiece> pieces;
  uint64_t end = 0;
  for (const auto& part : parts) {
    pieces.push_back({nullptr, HostOffset(0), part.first - end});
    pieces.push_back({file_of(part.second), HostOffset(0), part.second.size()});
    end = part.first + part.second.size();
  }
  return use_foreign("vhdx", join_pieces("top", std::move(pieces)));
}

Task<> fuzz_tar(ConstBytes input) {
  constexpr size_t kChecksumOffset = 148;
  constexpr size_t kMagicOffset = 257;
  ByteVector archive(input.begin(), input.end());
  for (size_t at = 0; at + kSectorSize <= archive.size(); at += kSectorSize) {
    const Bytes header = Bytes(archive).subspan(at, kSectorSize);
    if (!as_text(header).substr(kMagicOffset).starts_with("ustar")) continue;
    copy_bytes(as_bytes("        "), header.subspan(kChecksumOffset));
    copy_bytes(as_bytes(fmt::format("{:06o}", sum_of(header))), header.subspan(kChecksumOffset));
  }
  return use_foreign("tar", file_of(archive));
}

Task<> fuzz_zip(ConstBytes input) { return use_foreign("zip", file_of(input)); }

Task<> fuzz_ovf(ConstBytes input) {
  const std::shared_ptr<MemberSet> directory = new_directory();
  directory->add({"a.ovf", file_of(input)});
  directory->add({"a.mf", file_of(input)});
  co_await read_ovf_disks(*directory, /*salvage=*/false);
  CheckResult result;
  co_await verify_members(*directory, VerifiedMembers::kAll, result);
}

// Aborts if the stream's own index gives other bytes than a pass that finds no damage.
Task<> fuzz_xz(ConstBytes input) {
  const std::shared_ptr<File> compressed = file_of(input);
  SequentialStream stream(compressed, xz_codec(), StreamDecoder::Pace::kAsLittleAsPossible);
  ByteVector in_order(64 * kKiB);
  in_order.resize(co_await stream.read_some(HostOffset(0), in_order));
  const std::shared_ptr<File> blocks = co_await xz_codec().open_by_own_index(
      compressed, Scheduler::current().runtime().cache, false);
  if (!blocks) co_return;
  ByteVector by_index(64 * kKiB);
  by_index.resize(co_await blocks->read_some(HostOffset(0), by_index));
  if (stream.damage().cause.empty() && by_index != in_order) std::abort();
}

Task<> fuzz_pbs(ConstBytes input) {
  return as_text(input).starts_with('{') ? use_pbs_json(input) : use_pbs_index(input);
}

}  // namespace diskport::test
