#include "io/local/local_location.h"

#include <gtest/gtest.h>

#include <fstream>

#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

class LocalLocations : public testing::Test {
 protected:
  std::filesystem::path put(const std::string& name, const std::string& content = "") const {
    std::filesystem::path path = root / name;
    std::filesystem::create_directories(path.parent_path());
    std::ofstream(path) << content;
    return path;
  }

  const TemporaryDirectory root;
};

TEST_F(LocalLocations, OpenTheFileThatWasFoundEvenIfItsNameIsTakenOver) {
  const TestRuntime runner;
  const auto location = LocalLocation::find(put("disk", "old"));
  std::filesystem::rename(put("other", "newer"), root / "disk");
  EXPECT_EQ(location->open({})->size(), 3U);
  EXPECT_NE(location->id(), LocalLocation::find(root / "disk")->id());
}

TEST_F(LocalLocations, OfHardLinksShareTheirIdAndTheirLock) {
  std::filesystem::create_hard_link(put("disk"), root / "link");
  const auto disk = LocalLocation::find(root / "disk");
  const auto link = LocalLocation::find(root / "link");
  EXPECT_EQ(disk->id(), link->id());
  EXPECT_TRUE(link->is_lockable(false));
  const std::shared_ptr<File> writer = disk->open({.writable = true});
  EXPECT_TRUE(link->is_being_written());
  EXPECT_THROW(link->open({}), FileInUse);
}

TEST_F(LocalLocations, HaveAStampThatFollowsTheContent) {
  const auto location = LocalLocation::find(put("disk", "old"));
  std::filesystem::last_write_time(
      root / "disk", std::filesystem::last_write_time(root / "disk") - std::chrono::hours(1));
  const FileStamp before = location->stamp();
  put("disk", "new");
  EXPECT_NE(location->stamp().content_version, before.content_version);
}

TEST_F(LocalLocations, ResolveBesideASymbolicLinkFirstAndThenBesideItsTarget) {
  put("store/both"), put("store/only-there"), put("links/both");
  std::filesystem::create_symlink(put("store/disk"), root / "links/disk");
  const auto disk = LocalLocation::find(root / "links/disk");
  const auto resolved = [&](const char* name) {
    return disk->resolve(name, Location::Fallback::kNone);
  };
  EXPECT_TRUE(resolved("both")->canonical_name().ends_with("/links/both"));
  EXPECT_TRUE(resolved("only-there")->canonical_name().ends_with("/store/only-there"));
  EXPECT_TRUE(disk->is_beside(*resolved("both")) && disk->is_beside(*resolved("only-there")));
  EXPECT_FALSE(disk->is_beside(*LocalLocation::find(put("store/deeper/file"))));
}

TEST_F(LocalLocations, ListADirectoryAtAnyDepthWithoutFollowingLinks) {
  put("served/b"), put("served/a/deep"), put("outside/secret");
  std::filesystem::create_directory_symlink(root / "outside", root / "served/link");
  const auto served = LocalLocation::find(root / "served");
  EXPECT_EQ(served->list({}), (std::vector<std::string>{"a", "a/deep", "b", "link"}));
  EXPECT_EQ(served->kind_of_entry("a"), Location::Kind::kDirectory);
  EXPECT_EQ(served->kind_of_entry("link"), Location::Kind::kOther);
  EXPECT_EQ(served->kind_of_entry("absent"), std::nullopt);
}

}  // namespace
}  // namespace diskport::test
