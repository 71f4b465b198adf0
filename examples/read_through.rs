//! A folder of files as a backing store, behind a read-through and write-through cache.

use std::error::Error;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs, io, process};

use xdp_cache::{Cache, Config, PolicyKind, Store, Through};

struct Folder<'a>(&'a Path);

impl Folder<'_> {
    fn file(&self, key: &[u8]) -> PathBuf {
        self.0.join(OsStr::from_bytes(key))
    }
}

impl Store for Folder<'_> {
    type Error = io::Error;

    fn load(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        match fs::read(self.file(key)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    fn save(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        fs::write(self.file(key), value)
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        fs::remove_file(self.file(key))
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = env::temp_dir().join(format!("read-through-{}", process::id()));
    fs::create_dir(&folder)?;
    let mut config = Config::new(4 << 20);
    config.policy = PolicyKind::Sieve;
    let files = Through::new(Cache::new(config)?, Folder(&folder), None);
    for greeting in ["hello", "goodbye"] {
        files.set(b"greeting", greeting.as_bytes())?;
        for _ in 0..3 {
            println!("{}", String::from_utf8(files.get(b"greeting")?.unwrap_or_default())?);
        }
    }
    println!("{:?}", files.cache().stats());
    Ok(fs::remove_dir_all(&folder)?)
}
