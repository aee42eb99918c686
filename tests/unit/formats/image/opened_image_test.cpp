// Opens images through a Location that is not the local file system, as remote storage will.
#include "formats/image/opened_image.h"

#include <gtest/gtest.h>

#include <map>

#include "formats/image/registry.h"
#include "tests/support/helpers.h"
#include "tests/support/memory_file.h"

namespace diskport::test {
namespace {

struct MemoryStorage {
  std::map<std::string, std::shared_ptr<MemoryFile>> files;
  std::map<std::string, FileOptions> last_opened_with;
};

class MemoryLocation final : public Location {
 public:
  MemoryLocation(MemoryStorage& storage, std::string name)
      : storage_(storage), name_(std::move(name)) {
    if (!storage_.files.contains(name_)) fail(ENOENT, "{}: there is no such file", name_);
  }

  const std::string& name() const override { return name_; }
  const std::string& canonical_name() const override { return name_; }
  Kind kind() const override { return Kind::kFile; }
  FileId id() const override { return "memory:" + name_; }
  FileStamp stamp() const override { return {.size = allocated_size()}; }
  uint64_t allocated_size() const override { return storage_.files.at(name_)->size(); }

  std::shared_ptr<File> open(const FileOptions& options) const override {
    storage_.last_opened_with[name_] = options;
    return storage_.files.at(name_);
  }
  bool is_lockable(bool /*for_writing*/) const override { return true; }
  bool is_being_written() const override { return false; }

  LocationPtr resolve(const std::string& name, Fallback /*fallback*/) const override {
    const std::filesystem::path path = std::filesystem::path(directory_of(*this)) / name;
    return std::make_shared<MemoryLocation>(storage_, path.lexically_normal());
  }
  bool is_beside(const Location& other) const override {
    return directory_of(other) == directory_of(*this);
  }

 private:
  MemoryStorage& storage_;
  const std::string name_;
};

class OpenImage : public testing::Test {
 protected:
  LocationPtr at(const std::string& name) {
    return std::make_shared<MemoryLocation>(storage, name);
  }

  void put_file(const std::string& name, ByteVector bytes) {
    storage.files[name] = std::make_shared<MemoryFile>(std::move(bytes));
  }

  void put_overlay(const std::string& name, const NamedFile& backing) {
    put_file(name, {});
    CreateOptions create_options;
    create_options.size = 64 * kKiB;
    create_options.backing = backing;
    runner.run(find_driver("qcow2")->create(*storage.files[name], create_options));
  }

  ByteVector read_disk(const std::string& name) {
    const OpenedImage image = runner.run(open_image(*at(name), options));
    Disk& disk = *image.parts.at(0).disk;
    ByteVector bytes(disk.size());
    runner.run(disk.read(GuestOffset(0), bytes));
    runner.run(disk.close());
    return bytes;
  }

  int error_of_opening(const std::string& name) {
    return runner.error_of(open_image(*at(name), options));
  }

  // Returns the errno value with which a driver's request for a file fails, or 0.
  static int error_of_asking(const DataFiles& data_files, const std::string& name) {
    try {
      data_files.open(name);
    } catch (const Error& error) {
      return error.code();
    }
    return 0;
  }

  TestRuntime runner;
  MemoryStorage storage;
  OpenOptions options;
  const ByteVector data = noise(64 * kKiB);
};

TEST_F(OpenImage, FollowsAChainAndOpensOnlyItsTopForWriting) {
  put_file("/vm/base", data);
  put_overlay("/vm/middle", {"base", "raw"});
  put_overlay("/vm/top.qcow2", {"middle", "qcow2"});
  options.file.writable = true;
  EXPECT_EQ(read_disk("/vm/top.qcow2"), data);
  EXPECT_TRUE(storage.last_opened_with.at("/vm/top.qcow2").writable);
  for (const char* backing : {"/vm/middle", "/vm/base"}) {
    EXPECT_FALSE(storage.last_opened_with.at(backing).writable);
    EXPECT_EQ(storage.last_opened_with.at(backing).locking, Locking::kOn);
  }
}

TEST_F(OpenImage, FollowsARawFileElsewhereOnlyBelowAnAllowedDirectory) {
  put_file("/templates/base", data);
  put_overlay("/vm/top.qcow2", {"../templates/base", "raw"});
  EXPECT_EQ(error_of_opening("/vm/top.qcow2"), EPERM);
  options.paths.allowed_directories = {"/templ"};
  EXPECT_EQ(error_of_opening("/vm/top.qcow2"), EPERM);
  options.paths.allowed_directories = {"/templates"};
  EXPECT_EQ(read_disk("/vm/top.qcow2"), data);
}

TEST_F(OpenImage, FollowsAnImageElsewhereUnlessConfined) {
  put_file("/templates/base", data);
  put_overlay("/templates/middle", {"base", "raw"});
  put_overlay("/vm/top.qcow2", {"/templates/middle", "qcow2"});
  EXPECT_EQ(read_disk("/vm/top.qcow2"), data);
  options.paths.confine = true;
  EXPECT_EQ(error_of_opening("/vm/top.qcow2"), EPERM);
}

TEST_F(OpenImage, RefusesAFileElsewhereThatOnlyClaimsToBeAnImage) {
  put_file("/etc/secret", data);
  put_overlay("/vm/top.qcow2", {"/etc/secret", "qcow2"});
  EXPECT_EQ(error_of_opening("/vm/top.qcow2"), EPERM);
}

TEST_F(OpenImage, RefusesAChainThatLoops) {
  put_overlay("/vm/one.qcow2", {"other", "qcow2"});
  put_overlay("/vm/other", {"one.qcow2", "qcow2"});
  EXPECT_EQ(error_of_opening("/vm/one.qcow2"), ELOOP);
}

TEST_F(OpenImage, TakesAFileThatLacksTheSignatureOfItsSuffixForDamaged) {
  for (const char* name : {"/a.qcow2", "/a.qed", "/a.vma", "/a.zst", "/a.gz", "/a.lzo"}) {
    put_file(name, data);
    EXPECT_THROW(read_disk(name), DamagedArchive) << name;
  }
  put_file("/a.img", data);
  EXPECT_EQ(read_disk("/a.img"), data);
}

TEST_F(OpenImage, KeepsAGuestFromGivingAProbedRawDiskASignature) {
  put_file("/disk", data);
  options.file.writable = true;
  for (const std::string format : {"", "raw"}) {
    options.format = format;
    const OpenedImage image = runner.run(open_image(*at("/disk"), options));
    EXPECT_EQ(runner.error_of(image.parts.at(0).disk->write(GuestOffset(0), as_bytes("QFI\xfb"))),
              format.empty() ? EPERM : 0);
  }
}

TEST_F(OpenImage, GivesADriverAnyNumberOfDataFiles) {
  put_file("/vm/descriptor", {});
  std::vector<std::string> names;
  for (int number = 0; number < 100; ++number) {
    names.push_back(fmt::format("extent-{}", number));
    put_file("/vm/" + names.back(), {});
  }
  put_file("/vm/chunk", {});
  DataFiles data_files(at("/vm/descriptor"), {}, {.writable = true});
  data_files.open_listed(names);
  EXPECT_EQ(data_files.listed_ids().size(), 100U);

  EXPECT_EQ(data_files.open("extent-99"), storage.files.at("/vm/extent-99"));
  EXPECT_TRUE(storage.last_opened_with.at("/vm/extent-99").writable);
  EXPECT_EQ(data_files.open("chunk"), storage.files.at("/vm/chunk"));
  EXPECT_FALSE(storage.last_opened_with.at("/vm/chunk").writable);
}

TEST_F(OpenImage, AppliesTheRuleForNamedFilesToEveryFileThatADriverAsksFor) {
  put_file("/vm/descriptor", {});
  put_file("/etc/secret", data);
  const DataFiles data_files(at("/vm/descriptor"), {}, {});
  EXPECT_EQ(error_of_asking(data_files, "../etc/secret"), EPERM);
  EXPECT_EQ(error_of_asking(data_files, "nbd://host/disk"), EPERM);
  EXPECT_EQ(error_of_asking(data_files, "descriptor"), EINVAL);
  EXPECT_EQ(error_of_asking(data_files, "absent"), ENOENT);
  EXPECT_FALSE(storage.last_opened_with.contains("/etc/secret"));
}

}  // namespace
}  // namespace diskport::test
