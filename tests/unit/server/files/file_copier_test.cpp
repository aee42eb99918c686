#include "server/files/file_copier.h"

#include <fcntl.h>
#include <gtest/gtest.h>

#include "tests/unit/server/files/fake_guest.h"

namespace diskport {
namespace {

struct FileCopierTest : testing::Test, test::FakeGuest {
  FileCopierTest() {
    add_volume("disk", "ext4");
    std::filesystem::create_directory(on_host("out"));
  }

  // Returns the number of failures.
  size_t copy_all(bool overwrites) const {
    const GuestSystem found = system();
    size_t failures = 0;
    FileCopier(found.tree(), on_host("out"), overwrites, [&](const Error& /*error*/) {
      ++failures;
    }).copy_entries(found.tree().root());
    return failures;
  }

  struct stat status_of(const std::string& name) const {
    struct stat status{};
    EXPECT_EQ(lstat(on_host("out/" + name).c_str(), &status), 0) << name;
    return status;
  }
};

TEST_F(FileCopierTest, KeepsTimesModesHolesAndLinks) {
  write("disk/dir/program", "text");
  std::filesystem::resize_file(at("disk/dir/program"), kGiB);
  std::filesystem::create_hard_link(at("disk/dir/program"), at("disk/same"));
  link("disk/link", "/etc/passwd");
  ASSERT_EQ(mkfifo(at("disk/pipe").c_str(), 0600), 0);
  const std::array<timespec, 2> times{timespec{5, 6}, timespec{1'000'000'000, 7}};
  for (const char* name : {"disk/dir/program", "disk/dir"})
    ASSERT_EQ(chmod(at(name).c_str(), 06751), 0);
  for (const char* name : {"disk/same", "disk/dir", "disk/link"})
    ASSERT_EQ(utimensat(AT_FDCWD, at(name).c_str(), times.data(), AT_SYMLINK_NOFOLLOW), 0);

  EXPECT_EQ(copy_all(false), 0U);
  const struct stat program = status_of("dir/program");
  EXPECT_EQ(content_of(on_host("out/same")), "text");
  EXPECT_EQ(std::tuple(program.st_mode, program.st_size, program.st_ino),
            std::tuple(S_IFREG | 0751, kGiB, status_of("same").st_ino));
  EXPECT_LT(program.st_blocks, 64);
  EXPECT_EQ(status_of("dir").st_mode & ALLPERMS, 02751U);
  for (const char* name : {"same", "dir", "link"}) {
    const timespec time = status_of(name).st_mtim;
    EXPECT_EQ(std::pair(time.tv_sec, time.tv_nsec), std::pair(times[1].tv_sec, times[1].tv_nsec))
        << name;
  }
  EXPECT_EQ(std::filesystem::read_symlink(on_host("out/link")), "/etc/passwd");
  EXPECT_EQ(std::ranges::distance(std::filesystem::directory_iterator(on_host("out"))), 3);
}

TEST_F(FileCopierTest, ReplacesOnlyWhenToldAndNeverWritesThroughALink) {
  for (const char* name : {"file", "dir/secret", "plain", "last"})
    write(std::string("disk/") + name, "guest");
  std::filesystem::create_symlink("../secret", on_host("out/file"));
  std::filesystem::create_symlink("..", on_host("out/dir"));
  std::filesystem::create_hard_link(on_host("secret"), on_host("out/plain"));

  EXPECT_EQ(copy_all(false), 3U);
  EXPECT_EQ(content_of(on_host("out/last")), "guest");
  EXPECT_EQ(content_of(on_host("out/plain")), "host");
  EXPECT_EQ(copy_all(true), 0U);
  for (const char* name : {"file", "dir/secret", "plain"})
    EXPECT_EQ(content_of(on_host("out") / name), "guest") << name;
  EXPECT_EQ(content_of(on_host("secret")), "host");
}

TEST_F(FileCopierTest, StopsAtAGreatDepthAndGoesOnElsewhere) {
  std::string deep = "disk";
  for (int level = 0; level < 300; ++level) deep += "/d";
  write(deep, "deep");
  write("disk/last", "guest");
  EXPECT_EQ(copy_all(false), 1U);
  EXPECT_EQ(content_of(on_host("out/last")), "guest");
}

}  // namespace
}  // namespace diskport
