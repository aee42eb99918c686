#include "server/exports/catalog.h"

#include <gtest/gtest.h>

#include <functional>

#include "tests/unit/server/exports/pool_fixture.h"

namespace diskport {
namespace {

class CatalogTest : public test::PoolFixture {
 protected:
  using Names = std::vector<std::string>;

  // The files differ in their first byte, which tells them apart as exports.
  CatalogTest() {
    write_raw("single.raw", 's');
    write_raw("dir/a.raw", 'a');
    write_raw("dir/sub/b.img", 'b');
    write_raw("dir/notes.txt", 'n');
  }

  void TearDown() override {
    catalog.reset();
    PoolFixture::TearDown();
  }

  ExportConfig source(const std::string& name, const std::string& path, bool writable = false) {
    ExportConfig config;
    config.name = name;
    config.path = directory / path;
    config.open.file.writable = writable;
    return config;
  }

  // Starts or reloads, as the daemon does.
  void serve(const std::vector<ExportConfig>& sources) {
    catalog = loop.run(Catalog::open_all(sources, pool, catalog.get()));
    pool.review_overlays(std::bind_front(&Catalog::has_directory_overlay, catalog));
  }

  Names names(const Peer* peer = nullptr) {
    Names listed;
    for (const ExportInfo& info : loop.run(catalog->list(peer))) listed.push_back(info.name);
    return listed;
  }
  std::optional<Export> open(const std::string& name, const Peer* peer = nullptr) {
    return loop.run(catalog->open(name, peer));
  }
  // Returns the export's first byte, or '-' if there is no such export.
  char content(const std::string& name, const Peer* peer = nullptr) {
    const std::optional<Export> found = open(name, peer);
    EXPECT_EQ(loop.run(catalog->describe(name, peer)).has_value(), found.has_value()) << name;
    return found ? first_byte(*found->disk) : '-';
  }

  std::shared_ptr<Catalog> catalog;
};

TEST_F(CatalogTest, NamesJoinTheSourceAndTheFile) {
  serve({source("one", "single.raw"), source("d", "dir")});
  EXPECT_EQ(names(), (Names{"one", "d/a.raw", "d/sub/b.img"}));
  EXPECT_EQ(content("one"), 's');
  EXPECT_EQ(content("d/sub/b.img"), 'b');
  EXPECT_EQ(open("d/a.raw").value().name, "d/a.raw");
  for (const char* name :
       {"", "on", "one/", "one/x", "d", "d/", "dxa.raw", "a.raw", "d/sub", "d/notes.txt"})
    EXPECT_EQ(content(name), '-') << name;
}

TEST_F(CatalogTest, SourcesWithoutANameAddNoPrefix) {
  serve({source("", "single.raw"), source("", "dir")});
  EXPECT_EQ(names(), (Names{"", "a.raw", "sub/b.img"}));
  EXPECT_EQ(content(""), 's');
  EXPECT_EQ(content("a.raw"), 'a');
}

TEST_F(CatalogTest, NoNameLeadsOutOfADirectory) {
  std::filesystem::create_symlink("../single.raw", directory / "dir/out.raw");
  serve({source("", "dir")});
  EXPECT_EQ(names(), (Names{"a.raw", "sub/b.img"}));
  const Names refused{"out.raw", "../single.raw", directory / "single.raw", "sub/../a.raw",
                      "./a.raw", "sub//b.img",    std::string("a.raw\0", 6)};
  for (const std::string& name : refused) EXPECT_EQ(content(name), '-') << name;
}

TEST_F(CatalogTest, NoTwoSourcesShareAName) {
  EXPECT_THROW(serve({source("x", "single.raw"), source("x", "dir")}), Error);
  EXPECT_THROW(serve({source("", "single.raw"), source("", "dir/a.raw")}), Error);
  EXPECT_THROW(serve({source("", "dir"), source("", "dir/sub")}), Error);
}

TEST_F(CatalogTest, ANamedSourceHidesTheFileOfADirectoryInEitherOrder) {
  serve({source("", "dir"), source("a.raw", "single.raw")});
  EXPECT_EQ(names(), (Names{"sub/b.img", "a.raw"}));
  EXPECT_EQ(content("a.raw"), 's');
  serve({source("a.raw", "single.raw"), source("", "dir")});
  EXPECT_EQ(content("a.raw"), 's');
}

TEST_F(CatalogTest, ANameThatIsNotUtf8IsListedEscapedAndFoundEitherWay) {
  write_raw("odd/\xff.raw", 'o');
  serve({source("", "odd")});
  EXPECT_EQ(names(), (Names{"\\xff.raw"}));
  EXPECT_EQ(content("\\xff.raw"), 'o');
  EXPECT_EQ(content("\xff.raw"), 'o');
}

TEST_F(CatalogTest, AClientSeesOnlyWhatItMayReadAndWritesOnlyWhereItMay) {
  ExportConfig guarded = source("guarded", "single.raw", true);
  guarded.access.readers.emplace_back().unix_user = 1;
  guarded.access.writers.front().unix_user = 2;
  serve({guarded, source("public", "dir/a.raw")});
  Peer peer;
  EXPECT_EQ(names(&peer), (Names{"public"}));
  EXPECT_EQ(content("guarded", &peer), '-');
  for (const uid_t user : {1, 2}) {
    peer.user = user;
    EXPECT_EQ(names(&peer), (Names{"guarded", "public"}));
    EXPECT_EQ(loop.run(catalog->list(&peer)).front().is_writable, user == 2);
    EXPECT_EQ(open("guarded", &peer).value().is_writable, user == 2);
  }
}

TEST_F(CatalogTest, AFileServedTwiceIsWritableOnlyUnderItsWritableName) {
  serve({source("ro", "single.raw"), source("rw", "single.raw", true)});
  const Export read_only = open("ro").value();
  const Export writable = open("rw").value();
  EXPECT_FALSE(read_only.is_writable);
  EXPECT_TRUE(writable.is_writable);
  EXPECT_EQ(read_only.disk, writable.disk);
}

TEST_F(CatalogTest, AReloadKeepsAWrittenOverlayUnlessItsSourceIsRemoved) {
  std::vector<ExportConfig> sources{source("one", "single.raw", true), source("d", "dir", true)};
  for (ExportConfig& config : sources) config.open.temporary_overlay = true;
  serve(sources);
  for (const char* name : {"one", "d/a.raw"}) set_first_byte(*open(name).value().disk, 'x');
  serve(sources);
  tick(20);
  EXPECT_EQ(content("one"), 'x');
  EXPECT_EQ(content("d/a.raw"), 'x');
  serve({});
  serve(sources);
  EXPECT_EQ(content("one"), 's');
  EXPECT_EQ(content("d/a.raw"), 'a');
}

}  // namespace
}  // namespace diskport
