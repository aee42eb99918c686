#include "tests/crash/test_image.h"

#include <fstream>

#include "formats/block/raw_layer.h"
#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "formats/image/top_file.h"
#include "tests/support/one_data_file.h"

namespace diskport::test {
namespace {

constexpr std::string_view kSecret = "--object secret,id=key,file=passphrase";

Version version_in(GuestOffset offset, ConstBytes sector) {
  if (is_all_zero(sector)) return kZeros;
  const Version version = array_in<Le32>(sector)[1];
  std::array<uint8_t, kSectorSize> expected{};
  TestImage::stamp(offset, version, expected);
  return std::ranges::equal(sector, expected) ? version : kGarbage;
}

}  // namespace

std::vector<Recipe> recipes() {
  std::vector<Recipe> all;
  for (const bool has_backing : {false, true}) {
    const auto add = [&](std::string name, std::string options, std::string then = "") -> Recipe& {
      return all.emplace_back(std::move(name) + (has_backing ? "OverBacking" : ""), "qcow2",
                              std::move(options), has_backing, std::move(then));
    };
    add("Plain", "cluster_size=1k");
    add("Version2", "cluster_size=2k,compat=0.10");
    add("LazyRefcounts", "cluster_size=512,lazy_refcounts=on,refcount_bits=64");
    add("Subclusters", "cluster_size=16k,extended_l2=on").stride = 8 * kMiB;
    add("Compressed", "cluster_size=4k", "qemu-io -c 'write -c -s source.raw 0 64k' image");
    // A refcount table of one cluster covers 2 MiB, and the file is just short of that.
    add("RefcountTableGrowth", "cluster_size=512,refcount_bits=64",
        "qemu-img resize image 3M && qemu-io -c 'write 1M 1930k' image");
    add("CacheEviction", "cluster_size=512").cache_size = 2 * kKiB;
    add("SnapshotAndBitmap", "cluster_size=1k",
        "qemu-io -c 'write -s source.raw 0 96k' image && qemu-img snapshot -c old image && "
        "qemu-io -c 'write -s source.raw 0 40k' image && "
        "qemu-img bitmap --add -g 512 image changes");
    add("Encrypted", "cluster_size=2k,encrypt.format=aes,encrypt.key-secret=key");
    add("DataFile", "cluster_size=2k,data_file=data");
    Recipe& qed = add("Qed", "cluster_size=4k,table_size=2");
    qed.format = "qed";
    qed.stride = 4 * kMiB;
  }
  return all;
}

TestImage::TestImage(Recipe recipe) : recipe_(std::move(recipe)) {
  const uint64_t size = offset_of(kSectors - 1).value() + kSectorSize;
  // The backing file is shorter than the disk, so that the zeros past its end are tested too.
  ByteVector source(size - (20 * kKiB));
  stamp(GuestOffset(0), kOriginal, source);
  save("source.raw", source);
  save("passphrase", as_bytes("secret"));
  if (recipe_.has_backing)
    backing_ = std::make_shared<RawLayer>(std::make_shared<MemoryFile>(source), false);
  if (!shell(fmt::format("qemu-img create {} -f {} -o {} {} image {} && {}", kSecret,
                         recipe_.format, recipe_.options,
                         recipe_.has_backing ? "-b source.raw -F raw" : "", size,
                         recipe_.then.empty() ? "true" : recipe_.then))) {
    fail(EIO, "qemu-img cannot make {}: {}", recipe_.name, as_text(load("log")));
  }
  location_ = locate(directory_ / "image");
  files_.push_back(load("image"));
  if (std::filesystem::exists(directory_ / "data")) files_.push_back(load("data"));
  TestRuntime runner;
  const Opened opened = runner.run(
      open(std::make_shared<MemoryFile>(files_[0]),
           files_.size() > 1 ? std::make_shared<MemoryFile>(files_[1]) : nullptr, false));
  original_ = runner.run(read(opened.image.top->chain_on(opened.contents.parts[0].layer)));
  if (recipe_.damage.empty()) return;
  if (!shell(recipe_.damage)) fail(EIO, "cannot damage it: {}", as_text(load("log")));
  files_[0] = load("image");
}

const Driver& TestImage::driver() const { return *find_driver(recipe_.format); }

GuestOffset TestImage::offset_of(size_t sector) const {
  return GuestOffset((sector / kWindowSectors * recipe_.stride) +
                     (sector % kWindowSectors * kSectorSize));
}

void TestImage::stamp(GuestOffset offset, Version version, Bytes sectors) {
  const auto words = writable_array_in<Le32>(sectors);
  for (size_t index = 0; index < words.size(); index += 2) {
    words[index] = static_cast<uint32_t>((offset.value() + (index * sizeof(Le32))) / kSectorSize);
    words[index + 1] = version;
  }
}

Task<TestImage::Opened> TestImage::open(std::shared_ptr<File> image,
                                        std::shared_ptr<File> data_file, bool writable,
                                        OpenSelection selection, Safekeeping safekeeping) const {
  PassphraseOptions passphrases;
  passphrases.files.push_back(directory_ / "passphrase");
  Keyring keyring(passphrases);
  const ImageFiles files{.file = std::move(image),
                         .named_files = std::make_shared<OneDataFile>(std::move(data_file))};
  const OpenContext context{.cache = Scheduler::current().runtime().cache,
                            .keyring = &keyring,
                            .mode = {.writable = writable},
                            .selection = std::move(selection),
                            .safekeeping = std::move(safekeeping)};
  Opened opened;
  const ImageInfo image_info = co_await driver().read_info(files);
  opened.contents = co_await driver().open(files, context);
  const auto top = std::make_shared<TopFile>(TopFile{&driver(), files, context});
  top->context.keyring = nullptr;
  top->context.cipher = opened.contents.cipher;
  top->location = location_;
  if (image_info.backing) {
    top->backing.push_back(backing_);
    top->backing_files.push_back({location_, &raw_driver(), "source.raw", {}});
  }
  opened.disk = std::make_shared<Disk>(top->chain_on(opened.contents.parts[0].layer));
  opened.image.top = top;
  opened.image.driver = &driver();
  opened.image.parts.push_back({"", opened.disk});
  co_return opened;
}

Task<> TestImage::recover(const SimulatedDisk& storage, const JournalContents& journal) const {
  const ImageFiles files{.file = storage.file(0),
                         .named_files = std::make_shared<OneDataFile>(storage.file(1))};
  const OpenContext context{.cache = Scheduler::current().runtime().cache,
                            .mode = {.writable = true}};
  co_await driver().recover(files, context, journal);
}

Task<std::vector<Version>> TestImage::read(Disk& disk, size_t first, size_t count) const {
  const Buffer buffer(count * kSectorSize);
  co_await disk.read(offset_of(first), buffer.bytes());
  std::vector<Version> versions(count);
  for (size_t index = 0; index < count; ++index) {
    versions[index] = version_in(offset_of(first + index),
                                 buffer.bytes().subspan(index * kSectorSize, kSectorSize));
  }
  co_return versions;
}

Task<std::vector<Version>> TestImage::read(BackingChain chain) const {
  Disk disk(std::move(chain));
  std::vector<Version> versions;
  for (size_t window = 0; window < kWindows; ++window) {
    const std::vector<Version> more = co_await read(disk, window * kWindowSectors, kWindowSectors);
    versions.insert(versions.end(), more.begin(), more.end());
  }
  co_return versions;
}

std::string TestImage::ask_qemu(const SimulatedDisk::Files& files,
                                const std::vector<Version>& versions, bool is_dirty) const {
  save("image", files[0]);
  if (files.size() > 1) save("data", files[1]);
  const std::string image = fmt::format(
      "{} --image-opts driver={},file.filename=image{}", kSecret, recipe_.format,
      recipe_.options.find("encrypt") != std::string::npos ? ",encrypt.key-secret=key" : "");
  // qemu-img check exits with 3 if it has found only leaks.
  if (!shell(fmt::format("(qemu-img check {} {} || [ $? = 3 ]) && qemu-img convert -O raw {} out",
                         is_dirty ? "-r all" : "", image, image))) {
    return "qemu-img rejects it: " + std::string(as_text(load("log")));
  }
  std::ifstream disk(directory_ / "out");
  std::string sector(kSectorSize, '\0');
  for (size_t number = 0; number < kSectors; ++number) {
    disk.seekg(static_cast<std::streamoff>(offset_of(number).value()))
        .read(sector.data(), kSectorSize);
    if (version_in(offset_of(number), as_bytes(sector)) != versions[number])
      return fmt::format("qemu-img reads sector {} otherwise", number);
  }
  return "";
}

bool TestImage::shell(const std::string& commands) const {
  return std::system(fmt::format("cd '{}' && ({}) >log 2>&1", (directory_ / "").native(), commands)
                         .c_str()) == 0;
}

ByteVector TestImage::load(const std::string& name) const {
  std::string content(std::filesystem::file_size(directory_ / name), '\0');
  std::ifstream(directory_ / name).read(content.data(), std::ssize(content));
  return {content.begin(), content.end()};
}

void TestImage::save(const std::string& name, ConstBytes bytes) const {
  std::ofstream(directory_ / name) << as_text(bytes);
}

}  // namespace diskport::test
